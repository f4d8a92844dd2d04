package backfill

type Command struct{}
