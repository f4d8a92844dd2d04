package chain

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"

	"github.com/wakurouter/wakurouter/test/rlntest"
)

func readerOf(t *testing.T, url string) *Reader {
	r := NewReader(url, rlntest.ChainID, rlntest.Contract)
	t.Cleanup(r.HangUp)
	return r
}

func wantRoots(t *testing.T, r *Reader, want ...uint64) {
	t.Helper()
	roots, fault := r.Read(t.Context())
	if fault != nil || !slices.EqualFunc(roots, want, func(root fr.Element, n uint64) bool { return root == fr.NewElement(n) }) {
		t.Fatalf("got %v and %+v, want %v", fr.Vector(roots), fault, want)
	}
}

func wantFault(t *testing.T, fault *Fault, reason, text string) {
	t.Helper()
	if fault == nil || fault.Reason != reason || !strings.Contains(fault.Text, text) {
		t.Fatalf("got %+v, want %s with %q", fault, reason, text)
	}
	if strings.Contains(fault.Text, rlntest.APIKey) || strings.Contains(fault.Text, "127.0.0.1") {
		t.Errorf("%q gives the URL away", fault.Text)
	}
}

func TestReadsRecentRootsNewestFirst(t *testing.T) {
	endpoint := rlntest.NewEndpoint(t, 1, 2)
	r := readerOf(t, endpoint.URL)
	wantRoots(t, r, 2, 1)
	endpoint.AddRoots(3, 4, 5, 6)
	wantRoots(t, r, 6, 5, 4, 3, 2)
}

func TestFallsBackToTheCurrentRootForAWhile(t *testing.T) {
	endpoint := rlntest.NewEndpoint(t, 1, 2)
	endpoint.OnlyRoot()
	r := readerOf(t, endpoint.URL)
	wantRoots(t, r, 2)
	r.fellBack = r.fellBack.Add(time.Hour) // however slow the machine
	wantRoots(t, r, 2)
	r.fellBack = time.Now().Add(-askAgainAfter)
	wantRoots(t, r, 2)
	if got := endpoint.Calls("getRecentRoots"); got != 2 {
		t.Errorf("asked for the recent roots %d times", got)
	}
}

func TestTakesNothingFromAnotherChainOrContract(t *testing.T) {
	endpoint := rlntest.NewEndpoint(t, 1)
	r := readerOf(t, endpoint.URL)
	wantRoots(t, r, 1)
	endpoint.MoveTo(1)
	_, fault := r.Read(t.Context())
	wantFault(t, fault, OtherChain, "on chain 1, not 31337")

	endpoint.MoveTo(rlntest.ChainID)
	r.contract[1] = 7
	_, fault = r.Read(t.Context())
	wantFault(t, fault, NoContract, "0xc007")
}

func TestBadEndpointsAreNamedWithoutTheirURL(t *testing.T) {
	var followed atomic.Bool
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { followed.Store(true) }))
	defer elsewhere.Close()
	answer := func(body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) }
	}
	for name, c := range map[string]struct {
		handler      http.HandlerFunc
		reason, text string
	}{
		"redirects": {http.RedirectHandler(elsewhere.URL+"/"+rlntest.APIKey, http.StatusTemporaryRedirect).ServeHTTP, Redirected, "307"},
		"is over its quota": {func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, r.URL.Path, http.StatusTooManyRequests)
		}, Refused, "429 Too Many Requests"},
		"never ends its answer": {func(w http.ResponseWriter, _ *http.Request) {
			for err := error(nil); err == nil; {
				_, err = w.Write(make([]byte, 4096))
			}
		}, TooLarge, "64 KiB"},
		"has a huge header": {func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("X", strings.Repeat("x", 2*maxAnswer))
		}, Unreachable, "HTTP"},
		"hangs up":          {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, Unreachable, ""},
		"quotes the key":    {answer(`{"error":{"code":-32002,"message":"unknown key ` + rlntest.APIKey + `"}}`), Refused, "-32002"},
		"is a web site":     {answer("<html>" + rlntest.APIKey), BadAnswer, "eth_chainId"},
		"has a null result": {answer(`{"result":null}`), BadAnswer, "eth_chainId"},
		"has a short root":  {answer(fmt.Sprintf(`{"result":"%#x"}`, rlntest.ChainID)), BadAnswer, "root() is not 32 bytes"},
	} {
		t.Run(name, func(t *testing.T) {
			endpoint := rlntest.NewEndpoint(t, 1)
			r := readerOf(t, endpoint.URL)
			endpoint.Instead(c.handler)
			_, fault := r.Read(t.Context())
			wantFault(t, fault, c.reason, c.text)
			endpoint.Instead(nil)
			wantRoots(t, r, 1)
		})
	}
	if followed.Load() {
		t.Error("the redirect was followed")
	}
}

func TestASlowEndpointIsLeftAtTheDeadline(t *testing.T) {
	for _, begins := range []bool{false, true} {
		endpoint := rlntest.NewEndpoint(t, 1)
		endpoint.Instead(func(w http.ResponseWriter, r *http.Request) {
			if begins {
				_, _ = io.WriteString(w, `{"result":`)
				_ = http.NewResponseController(w).Flush()
			}
			<-r.Context().Done()
		})
		r := readerOf(t, endpoint.URL)
		r.timeout = 200 * time.Millisecond
		_, fault := r.Read(context.Background())
		wantFault(t, fault, TooSlow, "does not answer")
	}
}

// refusingURL names the port of a connection's dialling end. Unlike a freed one, no listener can be given it.
func refusingURL(t *testing.T) string {
	server := httptest.NewServer(nil)
	t.Cleanup(server.Close)
	conn, err := net.Dial("tcp", server.Listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return "http://" + conn.LocalAddr().String()
}

func TestFaultsOfTheConnectionAreNamedWithoutTheURL(t *testing.T) {
	untrusted := httptest.NewUnstartedServer(nil)
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	plain := rlntest.NewEndpoint(t, 1).URL
	for url, text := range map[string]string{
		refusingURL(t) + "/" + rlntest.APIKey:      "refused",
		untrusted.URL + "/" + rlntest.APIKey:       "certificate",
		strings.Replace(plain, "http", "https", 1): "it speaks HTTP",
	} {
		_, fault := readerOf(t, url).Read(t.Context())
		wantFault(t, fault, Unreachable, text)
	}
	wantFault(t, connectionFault(&url.Error{Err: &net.DNSError{Name: rlntest.APIKey + ".example"}}), Unreachable, "resolve")
}

func FuzzAnswer(f *testing.F) {
	for _, result := range []string{
		fmt.Sprintf("0x%064x%0256x", 1, 0), fmt.Sprintf("0x%0320x", 0), fmt.Sprintf("0x%064x%0256x", fr.Modulus(), 1), "0x", rlntest.APIKey,
	} {
		f.Add([]byte(`{"jsonrpc":"2.0","id":1,"result":"` + result + `"}`))
	}
	f.Add([]byte(`{"error":{"code":3,"message":"` + rlntest.APIKey + `"}}`))
	f.Fuzz(func(t *testing.T, answer []byte) {
		var roots []fr.Element
		result, fault := parseAnswer("eth_call", answer)
		if fault == nil {
			roots, fault = recentRoots.parse(result)
		}
		if (fault == nil) == (len(roots) == 0) || len(roots) > recentRoots.words || fault != nil && strings.Contains(fault.Text, rlntest.APIKey) {
			t.Fatalf("got %v and %+v", roots, fault)
		}
		for _, root := range roots {
			if root.IsZero() || !strings.Contains(strings.ToLower(result), fmt.Sprintf("%x", root.Bytes())) {
				t.Errorf("made up root %v", root.String())
			}
		}
	})
}
