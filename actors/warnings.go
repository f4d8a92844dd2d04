package actors

import "github.com/wakurouter/wakurouter/messages"

// Watch adds a source of warnings, which is asked every second and must answer at once.
func (t *Tree) Watch(source func() []*messages.Warning) { t.wiring.board.Watch(source) }

// watchParts puts the tree's own sources on the board.
func (w *wiring) watchParts() {
	w.board.Watch(w.timestamps.Warnings)
	w.board.Watch(w.nearlyFull)
	w.board.Watch(w.holes.Warnings)
	w.board.Watch(w.entrance.intake.Warnings)
	if w.policy != nil {
		w.board.Watch(w.policy.Warnings)
		w.board.Watch(w.policy.Calendar.Warnings)
		w.board.Watch(w.trims.Warnings)
	}
	if w.ledger != nil {
		w.board.Watch(w.ledger.Warnings)
	}
	if backend, warns := w.config.Store.(interface{ Warnings() []*messages.Warning }); warns {
		w.board.Watch(backend.Warnings)
	}
}

// nearlyFull counts the peers that are away too: on a full node they lose their place.
func (w *wiring) nearlyFull() []*messages.Warning {
	limits := w.config.Limits
	return append(
		messages.WarnNearlyFull("subscribers_nearly_full", "subscribers", "max-subscribers", int64(w.roster.Len()), int64(limits.Subscribers)),
		messages.WarnNearlyFull("criteria_nearly_full", "subscribed topics", "max-criteria", w.roster.Criteria(), int64(limits.Criteria))...)
}

// Limits tells how full those of the tree are.
func (t *Tree) Limits() []*messages.Limit {
	w, limits := t.wiring, t.wiring.config.Limits
	return []*messages.Limit{
		{Name: "subscribers", Used: int64(w.roster.Len()), Max: int64(limits.Subscribers), Setting: "max-subscribers"},
		{Name: "criteria", Used: w.roster.Criteria(), Max: int64(limits.Criteria), Setting: "max-criteria"},
		{Name: "queue_bytes", Used: w.budget.Used(), Max: limits.QueueBytes, Setting: "max-queue-size"},
		{Name: "publish_bytes", Used: w.entrance.intake.Held(), Max: limits.PublishBytes, Setting: "max-publish-queue-size"},
		{Name: "queries", Used: int64(w.turns.Taken()), Max: int64(limits.Queries), Setting: "max-queries"},
	}
}
