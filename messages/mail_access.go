package messages

import "context"

type mailAccess struct{}

// WithMailAccess returns a context under which a transport may query MailTopic for its clients.
// Who may have envelopes is then for that transport to decide, as the mailserver does with its key.
// It is not a field of the request, so no client can claim it.
func WithMailAccess(ctx context.Context) context.Context {
	return context.WithValue(ctx, mailAccess{}, true)
}

// HasMailAccess reports whether a context comes from WithMailAccess.
func HasMailAccess(ctx context.Context) bool { return ctx.Value(mailAccess{}) != nil }
