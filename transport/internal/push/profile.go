package push

import (
	"fmt"
	"strings"
)

// The profiles that an operator can name.
const (
	Kept    = "kept"
	Streams = "streams"
	Paced   = "paced"
)

const (
	// maxWindow is half of what go-libp2p lets a peer open for one protocol.
	maxWindow = 32
	// mplexWindow is half of what js-libp2p does.
	mplexWindow = 16
	// nimWindow is under the 10 that nim-libp2p does. It closes the rest unread,
	// which looks like success.
	nimWindow = 8
	// nwakuLargest is the longest push that nwaku reads. It gives up the stream at a longer one.
	nwakuLargest = 10*150<<10 + 64<<10
)

// profile is how a kind of client takes pushes.
type profile struct {
	// loops is set for a client that reads push after push from one stream.
	loops bool
	// hidesFailure is set for one that may stop reading that stream and not close it.
	hidesFailure bool
	// leavesOpen is set for a client that is known to close no stream.
	leavesOpen bool
	// window bounds the unfinished streams of a client that does not loop.
	window int
	// paced is set for a client that drops pushes which come too fast.
	paced bool
	// largest bounds the bytes of a push. Zero means that nothing does.
	largest int
}

// CheckProfile returns an error unless there is a profile of that name.
func CheckProfile(name string) error {
	if _, known := profileNamed(name); !known {
		return fmt.Errorf("push profile %q is unknown: use %s, %s or %s", name, Kept, Streams, Paced)
	}
	return nil
}

// profileNamed keeps within the limits of every client that the name could suit.
func profileNamed(name string) (p profile, known bool) {
	switch name {
	case Kept:
		return profile{loops: true, hidesFailure: true}, true
	case Streams:
		return profile{window: nimWindow}, true
	case Paced:
		return profile{window: nimWindow, paced: true}, true
	}
	return profile{}, false
}

// profileOf tells a client by the agent string of its identify message. The longest
// beginning of it for which the operator has named a profile comes first.
func profileOf(agent string, operators map[string]string) profile {
	agent = strings.ToLower(agent)
	own := knownProfile(agent)
	chosen, longest := own, -1
	for beginning, name := range operators {
		if p, known := profileNamed(name); known && len(beginning) > longest && strings.HasPrefix(agent, strings.ToLower(beginning)) {
			chosen, longest = p, len(beginning)
		}
	}
	// The way of sending changes neither what a client can read nor what it closes.
	chosen.largest, chosen.leavesOpen = own.largest, own.leavesOpen
	return chosen
}

func knownProfile(agent string) profile {
	switch {
	case strings.HasPrefix(agent, "js-waku"):
		return profile{loops: true, hidesFailure: true, leavesOpen: true}
	case strings.HasPrefix(agent, "wakurouter"):
		return profile{loops: true}
	case strings.HasPrefix(agent, "light-peer"): // Our client, reading one push from each stream.
		return profile{window: maxWindow}
	case strings.HasPrefix(agent, "logos-delivery"), nwakuLoops(agent):
		return profile{loops: true, largest: nwakuLargest}
	case strings.HasPrefix(agent, "nwaku"), strings.HasPrefix(agent, "nim-"):
		return profile{window: nimWindow, largest: nwakuLargest}
	case strings.HasPrefix(agent, "go-waku"), strings.HasPrefix(agent, "go waku"):
		return profile{window: maxWindow, paced: true}
	default: // It may be any of these under another name.
		return profile{window: nimWindow}
	}
}

// nwakuLoops reports whether the agent is nwaku v0.35 or later.
func nwakuLoops(agent string) bool {
	var major, minor int
	_, err := fmt.Sscanf(agent, "nwaku-v%d.%d", &major, &minor)
	return err == nil && (major > 0 || minor >= 35)
}

// bears reports whether the body of a push is one that the client can be sent.
func (p profile) bears(body []byte) bool {
	return len(body) > 0 && (p.largest == 0 || len(body) <= p.largest)
}
