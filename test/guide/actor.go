package main

import (
	"encoding/hex"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/messages"
)

const questions, answers = "/myapp/1/questions/proto", "/myapp/1/answers/proto"

// echo answers each question. Many of its publishes may be in flight at once.
type echo struct{ node *actor.PID }

func (e *echo) Receive(c actor.Context) {
	subscribe := &messages.Subscribe{RequestId: "subscribe", ContentTopics: []string{questions}}
	switch m := c.Message().(type) {
	case *actor.Started:
		c.Request(e.node, subscribe)
	case *messages.Dismissed:
		if m.Reason != string(messages.CloseShutdown) {
			c.Request(e.node, subscribe)
		}
	case *messages.Delivery:
		answer := &messages.WakuMessage{ContentTopic: answers, Payload: m.Entry.Message.Payload, Timestamp: time.Now().UnixNano()}
		c.Request(e.node, &messages.Publish{RequestId: "answer " + hex.EncodeToString(m.Entry.Hash), Message: answer})
	case *messages.Failure:
		c.Logger().Warn("a request failed", "request", m.RequestId, "reason", m.Reason)
	}
}
