package postgres

import (
	"context"
	_ "embed"
	"fmt"

	"github.com/jackc/pgx/v5"
)

//go:embed migrations/001_archive.sql
var createArchive string

// migrations returns the steps from an empty schema to the present one. A schema's
// version is the number that it has had. A released step never changes.
func migrations() []string { return []string{createArchive} }

// migrate applies the missing steps in one transaction. Nodes that start together
// take turns, and all but the first find nothing to do.
func (b *Backend) migrate(ctx context.Context, steps []string) error {
	var version int
	err := b.writers.transact(ctx, func(tx pgx.Tx) (err error) {
		if version, err = lockVersion(ctx, tx); err != nil || version == len(steps) {
			return err
		}
		if version > len(steps) || version < 0 {
			return errVersion(version, len(steps))
		}
		for _, step := range steps[version:] {
			if _, err := tx.Exec(ctx, step); err != nil {
				return err
			}
		}
		_, err = tx.Exec(ctx, `UPDATE schema_version SET version = $1`, len(steps))
		return err
	})
	if err == nil && version < len(steps) {
		b.options.Logger.Info("migrated the PostgreSQL schema", "from", version, "to", len(steps))
	}
	return err
}

func errVersion(found, known int) error {
	return fmt.Errorf("its schema is version %d, and this program knows only up to %d: run a newer wakurouter", found, known)
}

// lockVersion creates only what is missing, so that a role needs no right to
// create what an administrator has made for it.
func lockVersion(ctx context.Context, tx pgx.Tx) (version int, err error) {
	if _, err := tx.Exec(ctx, `SET LOCAL lock_timeout = '1min'; `+lockSchema); err != nil {
		return 0, err
	}
	var hasSchema, hasVersion bool
	err = tx.QueryRow(ctx, `SELECT
		EXISTS (SELECT FROM pg_namespace WHERE nspname = 'wakurouter'),
		EXISTS (SELECT FROM pg_tables WHERE schemaname = 'wakurouter' AND tablename = 'schema_version')`,
	).Scan(&hasSchema, &hasVersion)
	if err == nil && !hasSchema {
		_, err = tx.Exec(ctx, `CREATE SCHEMA wakurouter`)
	}
	if err == nil && !hasVersion {
		_, err = tx.Exec(ctx, `CREATE TABLE wakurouter.schema_version AS SELECT 0 AS version`)
	}
	if err == nil {
		err = tx.QueryRow(ctx, `SELECT version FROM wakurouter.schema_version`).Scan(&version)
	}
	return version, err
}
