package transport

import (
	"net/netip"

	"github.com/wakurouter/wakurouter/messages"
)

// DoorkeeperOf returns that of a service, or one that bans nobody. A service that wraps
// a node's passes the bans on with a method Doorkeeper.
func DoorkeeperOf(service Service) messages.Doorkeeper {
	if kept, is := service.(interface{ Doorkeeper() messages.Doorkeeper }); is && kept.Doorkeeper() != nil {
		return kept.Doorkeeper()
	}
	return openDoor{}
}

type openDoor struct{}

func (openDoor) IsBanned(string, netip.Addr) bool        { return false }
func (openDoor) Refuses(string, string, netip.Addr) bool { return false }
func (openDoor) Attend(messages.Sweep) (leave func())    { return func() {} }
