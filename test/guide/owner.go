package main

import (
	"context"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/supervisor"
)

// owner supervises a node and an echo. When it is restarted, so are they.
type owner struct {
	config supervisor.Config
	node   *supervisor.Node
}

func spawnOwner(system *actor.ActorSystem, config supervisor.Config) *actor.PID {
	return system.Root.Spawn(actor.PropsFromProducer(func() actor.Actor { return &owner{config: config} }))
}

func (o *owner) Receive(c actor.Context) {
	switch m := c.Message().(type) {
	case *actor.Started:
		o.config.Parent = c
		node, err := supervisor.Start(context.Background(), o.config)
		if err != nil {
			panic(err)
		}
		o.node = node
		c.Spawn(actor.PropsFromProducer(func() actor.Actor { return &echo{node.PID()} }))
	case *actor.Terminated:
		if o.node != nil && m.Who.Equal(o.node.PID()) {
			panic(o.node.Err()) // the node has given up
		}
	case *actor.Restarting, *actor.Stopping:
		if o.node == nil {
			return
		}
		if err := o.node.Shutdown(context.Background()); err != nil {
			c.Logger().Error("the node did not shut down cleanly", "error", err)
		}
		o.node = nil
	}
}
