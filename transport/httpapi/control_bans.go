package httpapi

import (
	"context"
	"math"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

type banRow struct {
	Target string    `json:"target"`
	Reason string    `json:"reason"`
	Since  time.Time `json:"since"`
	Until  time.Time `json:"until,omitzero"`
	Hits   uint64    `json:"hits"`
}

func banRowOf(ban *messages.Ban) banRow {
	row := banRow{Target: ban.GetTarget(), Reason: ban.GetReason(), Since: time.Unix(0, ban.GetSince()).UTC(), Hits: ban.GetHits()}
	if ban.GetUntil() != 0 {
		row.Until = time.Unix(0, ban.GetUntil()).UTC()
	}
	return row
}

func (o order) listBans() error {
	rows := []banRow{}
	for _, ban := range o.Bans() {
		rows = append(rows, banRowOf(ban))
	}
	reply(o.w, http.StatusOK, rows)
	return nil
}

func (o order) ban() error {
	body, err := readOrder[struct {
		Target  string   `json:"target"`
		Seconds *float64 `json:"seconds"`
		Reason  string   `json:"reason"`
		Force   bool     `json:"force"`
	}](o, `{"target": "192.0.2.0/24", "seconds": 3600, "reason": "floods"}`)
	if err != nil {
		return err
	}
	var duration time.Duration
	if body.Seconds != nil {
		if *body.Seconds <= 0 {
			return failOrder(http.StatusBadRequest, `"seconds" must be above zero: leave it out for a ban without an end`)
		}
		duration = time.Duration(math.Ceil(min(*body.Seconds*float64(time.Second), 1<<62))) // the node refuses one that long
	}
	target, err := transport.ParseTarget(body.Target)
	if err != nil {
		return err
	}
	if own := clientAddress(o.r); target.Covers("", own) && !body.Force {
		return failOrder(http.StatusConflict, "a ban on %s would also keep out this request's own address, %s, with any proxy there and its clients, "+
			"and could then be lifted only from the node's machine or another address: force it if that is meant", target, own)
	}
	ban, err := o.Ban(body.Target, duration, body.Reason)
	if err != nil {
		return err
	}
	reply(o.w, http.StatusOK, banRowOf(ban))
	return nil
}

func (o order) unban() error {
	target := o.r.URL.Query()["target"]
	if len(target) != 1 {
		return failOrder(http.StatusBadRequest, "name one ban to lift, as in %s?target=192.0.2.0/24", bansPath)
	}
	if err := o.Unban(target[0]); err != nil {
		return err
	}
	return o.say(http.StatusOK, "OK")
}

// tooEarly marks a request that came before the node and its bans. It gets no node that has come since.
type tooEarly struct{}

// unlessBanned stands before the guard. A request in progress ends with a ban or an order to
// disconnect. Health stays open, since a refused probe would get the node restarted.
func (s *Server) unlessBanned(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m := s.monitor.Load()
		if m == nil {
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), tooEarly{}, true)))
			return
		}
		if r.URL.Path == healthPath || r.URL.Path == bansPath && fromThisMachine(r) {
			next.ServeHTTP(w, r)
			return
		}
		keeper, client := transport.DoorkeeperOf(m.node.Service()), clientAddress(r)
		ctx, end := context.WithCancel(r.Context())
		defer end()
		if r.URL.Path != bansPath && r.URL.Path != disconnectPath { // an order does not end itself
			defer keeper.Attend(func(_ messages.CloseReason, isMeant func(string, netip.Addr) bool) {
				if ctx.Err() == nil && isMeant("", client) {
					end()
				}
			})()
		}
		if keeper.Refuses("http", "", client) {
			w.Header().Set("Connection", "close")
			http.Error(w, "the node's operator has banned the address "+client.String(), http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}

// fromThisMachine also holds for a client that has come to one of the machine's other addresses.
func fromThisMachine(r *http.Request) bool {
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	client := clientAddress(r)
	return !proxied(r) && (client.IsLoopback() || local != nil && local.AddrPort().Addr().Unmap() == client)
}
