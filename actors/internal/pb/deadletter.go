// Package pb holds the messages that pass only between the tree's own actors.
package pb

// These hold payloads or topics, or often reach an actor that has just stopped.

// IgnoreDeadLetterLogging keeps the message out of protoactor's log.
func (*Routed) IgnoreDeadLetterLogging() {}

// IgnoreDeadLetterLogging keeps the message out of protoactor's log.
func (*Index) IgnoreDeadLetterLogging() {}

// IgnoreDeadLetterLogging keeps the message out of protoactor's log.
func (*PeerRequest) IgnoreDeadLetterLogging() {}

// IgnoreDeadLetterLogging keeps the message out of protoactor's log.
func (*Wake) IgnoreDeadLetterLogging() {}

// IgnoreDeadLetterLogging keeps the message out of protoactor's log.
func (*LinkLost) IgnoreDeadLetterLogging() {}
