package httpapi

import (
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
)

func TestAReplyThatNobodyReadsIsCutOffAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, listener := servePipes(t)
		reply := listener.send(halfHeader + "\r\n")
		<-time.After(writeTimeout)
		synctest.Wait()
		if cut := testutil.ToFloat64(s.cutOff.WithLabelValues("stalled")); cut != 1 || reply() != "" {
			t.Errorf("%v replies count as stalled", cut)
		}
	})
}

type roomyNode struct{ *fakeNode }

func (roomyNode) MessageLimit() int { return 1 << 20 }

func TestLargeBodiesShareTheFewPlacesOfPages(t *testing.T) {
	s := unattached(t, Config{})
	_, node := attached(t, Config{})
	s.Attach(roomyNode{node})
	const path = "/lightpush/v3/message"
	large := call{body: validPush + strings.Repeat(" ", usualBodySize)}
	wantText(t, large.to(s, path), http.StatusOK, "messageHash")
	wantText(t, call{body: strings.Repeat(" ", 2<<20+1)}.to(s, path), http.StatusRequestEntityTooLarge, "the limit is 1048576 bytes")
	for range maxBulkReplies {
		s.bulk <- struct{}{}
	}
	wantText(t, large.to(s, path), http.StatusServiceUnavailable, "in progress")
	wantText(t, call{body: validPush}.to(s, path), http.StatusOK, "messageHash")
}
