// Package pb holds the messages that pass only between the tree's own actors.
package pb

// protoactor logs each undeliverable message whole. Some of these hold payloads
// or topics, and any may reach an actor that has just stopped, which is no fault.
//
//revive:disable:exported The one reason stands above.

func (*Routed) IgnoreDeadLetterLogging()      {}
func (*Index) IgnoreDeadLetterLogging()       {}
func (*PeerRequest) IgnoreDeadLetterLogging() {}
func (*Wake) IgnoreDeadLetterLogging()        {}
func (*LinkLost) IgnoreDeadLetterLogging()    {}
func (*Dismiss) IgnoreDeadLetterLogging()     {}
func (*Idle) IgnoreDeadLetterLogging()        {}
func (*Misfiled) IgnoreDeadLetterLogging()    {}
func (*Review) IgnoreDeadLetterLogging()      {}
func (*Supersede) IgnoreDeadLetterLogging()   {}
func (*Replay) IgnoreDeadLetterLogging()      {}
func (*Replayed) IgnoreDeadLetterLogging()    {}
func (*Save) IgnoreDeadLetterLogging()        {}
func (*Commit) IgnoreDeadLetterLogging()      {}
