package mux

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestAProbeThatRidesOnMplexCostsNoWriteAndLeavesNoStreamOpen(t *testing.T) {
	for name, goOn := range map[string]func(*testing.T, *Stream){
		"another send": sendLittle,
		"silence":      func(*testing.T, *Stream) { time.Sleep(26 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p, answered := newPuppet(t, Mplex(Config{})).listen(), make(chan struct{})
				s, err := p.conn.Open()
				check(t, err)
				p.take(0)
				before := p.served.writes
				p.conn.AfterNextSend(func() { close(answered) })
				sendLittle(t, s)
				probe := p.take(flagOpen)[0]
				p.send(frame{id: probe.id}, []byte(MultistreamHeader))
				<-answered
				synctest.Wait()
				goOn(t, s)
				if resets := p.take(flagReset); len(resets) != 1 || resets[0].id != probe.id || p.served.writes != before+2 {
					t.Errorf("%d writes in all reset %v", p.served.writes-before, resets)
				}
			})
		})
	}
}

// After 10 s go-libp2p resets a negotiation. js-libp2p closes it, and counts a later frame for it against us.
func TestAProbesStreamThatThePeerHasEndedIsNotNamedAgain(t *testing.T) {
	for _, end := range []flags{flagClose, flagReset} {
		synctest.Test(t, func(t *testing.T) {
			p := newPuppet(t, Mplex(Config{})).listen()
			s, err := p.conn.Open()
			check(t, err)
			p.take(0)
			p.conn.AfterNextSend(func() {})
			sendLittle(t, s)
			probe := p.take(flagOpen)[0]
			p.send(frame{id: probe.id}, []byte(MultistreamHeader))
			p.send(frame{id: probe.id, flags: end}, nil)
			synctest.Wait()
			sendLittle(t, s)
			if resets := p.take(flagReset); len(resets) > 0 {
				t.Errorf("after flags %d the peer got %v", end, resets)
			}
		})
	}
}

func sendLittle(t *testing.T, s *Stream) {
	_, err := s.Send([]Parcel{{Body: make([]byte, 100)}})
	check(t, err)
}
