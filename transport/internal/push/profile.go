package push

import (
	"fmt"
	"strings"
)

const (
	// maxWindow is half of what go-libp2p lets a peer open for one protocol.
	maxWindow = 32
	// mplexWindow is half of what js-libp2p does.
	mplexWindow = 16
	// nimWindow is under the 10 that nim-libp2p does.
	nimWindow = 8

	// go-waku resets pushes beyond 15 a second with a burst of 20. The slack is
	// for pushes that the network delays and then delivers together.
	pacedRate  = 14
	pacedBurst = 14
	// tellingLosses is how many resets show that a client limits its pushes.
	tellingLosses = 3
)

// profile is how a kind of client takes pushes.
type profile struct {
	// loops is set for a client that reads push after push from one stream.
	loops bool
	// window bounds the unfinished streams of any other.
	window int
	// paced is set for a client that drops pushes which come too fast.
	paced bool
}

// cautious suits every client, and serves until one has said what it is.
func cautious() profile { return profile{window: nimWindow, paced: true} }

// profileOf tells a client by the agent string of its identify message.
func profileOf(agent string) profile {
	agent = strings.ToLower(agent)
	switch {
	case strings.HasPrefix(agent, "js-waku"), strings.HasPrefix(agent, "wakurouter"), nwakuLoops(agent):
		return profile{loops: true}
	case strings.HasPrefix(agent, "nwaku"), strings.HasPrefix(agent, "nim-"):
		return profile{window: nimWindow}
	case strings.HasPrefix(agent, "go-waku"), strings.HasPrefix(agent, "go waku"):
		return profile{window: maxWindow, paced: true}
	default:
		return profile{window: maxWindow}
	}
}

// nwakuLoops reports whether the agent is nwaku v0.35 or later.
func nwakuLoops(agent string) bool {
	var major, minor int
	_, err := fmt.Sscanf(agent, "nwaku-v%d.%d", &major, &minor)
	return err == nil && (major > 0 || minor >= 35)
}
