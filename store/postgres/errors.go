package postgres

import (
	"context"
	"errors"
	"net"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// The SQLSTATE codes that get a treatment of their own.
const (
	codeNoPartition = "23514"
	codeLockTimeout = "55P03"
	codeNoTable     = "42P01"
)

func hasCode(err error, code string) bool {
	refusal, is := errors.AsType[*pgconn.PgError](err)
	return is && refusal.Code == code
}

func isTimeout(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || pgconn.Timeout(err) && !errors.Is(err, context.Canceled)
}

// explained is an error of the driver in one line. The driver's own has a line
// for each address and TLS mode that it tried.
type explained struct {
	line  string
	cause error
}

func (e explained) Error() string { return e.line }
func (e explained) Unwrap() error { return e.cause }

func explain(err error) error {
	if err == nil {
		return nil
	}
	line := err.Error()
	if refusal, is := errors.AsType[*pgconn.PgError](err); is {
		line = "PostgreSQL says: " + refusal.Message
	} else if isTimeout(err) {
		line = "PostgreSQL did not answer in time"
	} else if lookup, is := errors.AsType[*net.DNSError](err); is {
		line = "cannot find PostgreSQL: " + lookup.Error()
	} else if network, is := errors.AsType[*net.OpError](err); is {
		line = "cannot reach PostgreSQL: " + network.Error()
	}
	return explained{strings.Join(strings.Fields(line), " "), err}
}
