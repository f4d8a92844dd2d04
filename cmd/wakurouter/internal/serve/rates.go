package serve

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/httpapi"
)

// rateRule is on, off, or [PROTOCOL:]COUNT/PERIOD as nwaku writes it, or PROTOCOL:off.
type rateRule struct {
	// protocol is empty for filter, lightpush and store together, and for on and off.
	protocol string
	// rate is zero for on.
	rate transport.Rate
}

// noRate is more than any peer can send.
var noRate = transport.Rate{Count: 1e9, Per: time.Millisecond}

var rateProtocols = []string{"filter", "lightpush", "store", "metadata", "relay", "peer-exchange", "http"}

func (r *rateRule) UnmarshalText(raw []byte) error {
	text := strings.TrimSpace(string(raw))
	rule := text
	*r = rateRule{}
	if protocol, rest, named := strings.Cut(text, ":"); named {
		r.protocol, rule = strings.ToLower(strings.TrimSpace(protocol)), rest
		if !slices.Contains(rateProtocols, r.protocol) {
			return fmt.Errorf("%.40q has no rate limit: did you mean %q?", protocol, nearest(r.protocol, rateProtocols))
		}
	}
	switch {
	case isOff(rule):
		r.rate = noRate
		return nil
	case strings.EqualFold(text, "on") || strings.EqualFold(text, "true"):
		return nil
	}
	countText, periodText, _ := strings.Cut(rule, "/")
	count, countErr := units.ParseCount(countText)
	period, periodErr := units.ParseDuration(periodText)
	if periodErr != nil {
		period, periodErr = units.ParseDuration("1" + periodText) // as in 100/s
	}
	if countErr != nil || periodErr != nil || count == 0 || period == 0 || count >= units.Count(noRate.Count) {
		return fmt.Errorf("%.80q is not on, off, or a rule such as store:100/10s or store:off", text)
	}
	r.rate = transport.Rate{Count: int(count), Per: period.Std()}
	return nil
}

func (r rateRule) String() string {
	text := fmt.Sprintf("%d/%s", r.rate.Count, units.Duration(r.rate.Per))
	if r.rate == noRate {
		text = off
	}
	return strings.TrimPrefix(r.protocol+":"+text, ":")
}

type rateRules []rateRule

func (rules rateRules) off() bool { return slices.Contains(rules, rateRule{rate: noRate}) }

// of returns the rate of one protocol: by its own last rule, or else the last
// general one, or else the default.
func (rules rateRules) of(protocol string) transport.Rate {
	general := protocol == "filter" || protocol == "lightpush" || protocol == "store"
	for _, own := range []bool{true, false} {
		for _, rule := range slices.Backward(rules) {
			if rule.rate.Count > 0 && (own && rule.protocol == protocol || !own && general && rule.protocol == "") {
				return rule.rate
			}
		}
	}
	d := transport.DefaultRates()
	return map[string]transport.Rate{
		"filter": d.Filter, "lightpush": d.Lightpush, "store": d.Store, "metadata": d.Metadata, "relay": d.Relay,
		"peer-exchange": d.PeerExchange, "http": httpapi.DefaultRate(),
	}[protocol]
}

// inForce spells out the rate of every protocol.
func (rules rateRules) inForce() rateRules {
	if rules.off() {
		return rateRules{{rate: noRate}}
	}
	var all rateRules
	for _, protocol := range rateProtocols {
		all = append(all, rateRule{protocol, rules.of(protocol)})
	}
	return all
}
