package serve

import (
	"fmt"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/transport"
)

// profileRule is AGENT=PROFILE, in lower case, since neither part has any.
type profileRule struct {
	agent   string
	profile transport.PushProfile
}

func (r *profileRule) UnmarshalText(raw []byte) error {
	text := strings.ToLower(string(raw))
	at := strings.LastIndex(text, "=")
	*r = profileRule{strings.TrimSpace(text[:max(at, 0)]), transport.PushProfile(strings.TrimSpace(text[at+1:]))}
	known := []transport.PushProfile{transport.PushKept, transport.PushStreams, transport.PushPaced}
	if r.agent == "" || !slices.Contains(known, r.profile) {
		return fmt.Errorf("%.80q is not AGENT=kept, AGENT=streams or AGENT=paced", raw)
	}
	return nil
}

func (r profileRule) String() string { return r.agent + "=" + string(r.profile) }

// pushProfiles lets the last rule for an agent win.
func pushProfiles(rules []profileRule) map[string]transport.PushProfile {
	if len(rules) == 0 {
		return nil
	}
	profiles := map[string]transport.PushProfile{}
	for _, rule := range rules {
		profiles[rule.agent] = rule.profile
	}
	return profiles
}
