package messages

import "context"

// Await starts a request that calls done once, and returns its outcome or the context's
// error. It serves the node's own packages, and programs have no need of it.
func Await[Reply any](ctx context.Context, start func(done func(Reply, error))) (Reply, error) {
	type outcome struct {
		reply Reply
		err   error
	}
	done := make(chan outcome, 1)
	start(func(reply Reply, err error) { done <- outcome{reply, err} })
	select {
	case o := <-done:
		return o.reply, o.err
	case <-ctx.Done():
		var none Reply
		return none, ctx.Err()
	}
}
