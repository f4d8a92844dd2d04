package rlntest

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
)

// ChainID and Contract are what an Endpoint serves. Its URL holds APIKey, which it demands.
const (
	ChainID = 31337
	APIKey  = "hunter2"
)

// Contract is an address.
var Contract = [20]byte{0: 0xc0, 19: 0xde}

// Endpoint is a JSON-RPC server on loopback, with an RLN contract.
type Endpoint struct {
	URL string

	mu       sync.Mutex
	roots    []int64
	chainID  uint64
	onlyRoot bool
	instead  http.HandlerFunc
	calls    map[string]int
}

// NewEndpoint serves until the test ends. The roots are those that the tree has had, oldest first.
func NewEndpoint(t testing.TB, roots ...int64) *Endpoint {
	e := &Endpoint{roots: roots, chainID: ChainID, calls: map[string]int{}}
	server := httptest.NewServer(http.HandlerFunc(e.serve))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	e.URL = server.URL + "/v3/" + APIKey
	return e
}

func (e *Endpoint) locked(change func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change()
}

// AddRoots changes the tree.
func (e *Endpoint) AddRoots(roots ...int64) { e.locked(func() { e.roots = append(e.roots, roots...) }) }

// MoveTo puts the endpoint on a chain.
func (e *Endpoint) MoveTo(chainID uint64) { e.locked(func() { e.chainID = chainID }) }

// OnlyRoot makes getRecentRoots() revert, as in a contract from before it.
func (e *Endpoint) OnlyRoot() { e.locked(func() { e.onlyRoot = true }) }

// Instead has a handler answer every request, until it is called with nil.
func (e *Endpoint) Instead(handler http.HandlerFunc) { e.locked(func() { e.instead = handler }) }

// Calls counts the requests for eth_chainId, getRecentRoots or root.
func (e *Endpoint) Calls(name string) (count int) {
	e.locked(func() { count = e.calls[name] })
	return count
}

func (e *Endpoint) serve(w http.ResponseWriter, r *http.Request) {
	var request struct {
		JSONRPC, Method string
		ID              json.RawMessage
		Params          []json.RawMessage
	}
	err := json.NewDecoder(r.Body).Decode(&request)
	var instead http.HandlerFunc
	switch e.locked(func() { instead = e.instead }); {
	case instead != nil:
		instead(w, r)
	case r.URL.Path != "/v3/"+APIKey:
		w.WriteHeader(http.StatusUnauthorized)
	case err != nil || r.Method != http.MethodPost || r.Header.Get("Content-Type") != "application/json" || request.JSONRPC != "2.0":
		w.WriteHeader(http.StatusBadRequest)
	default:
		e.locked(func() {
			fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,%s}`, request.ID, e.answer(request.Method, request.Params))
		})
	}
}

func (e *Endpoint) answer(method string, params []json.RawMessage) string {
	if method == "eth_chainId" {
		e.calls[method]++
		return fmt.Sprintf(`"result":"%#x"`, e.chainID)
	}
	var call struct{ To, Data string }
	if method != "eth_call" || len(params) != 2 || json.Unmarshal(params[0], &call) != nil || string(params[1]) != `"latest"` {
		return `"error":{"code":-32602,"message":"invalid params"}`
	}
	name := map[string]string{"0xebf0c717": "root", "0xe63337c3": "getRecentRoots"}[call.Data]
	e.calls[name]++
	recent := slices.Concat(make([]int64, 5), e.roots)
	slices.Reverse(recent)
	switch {
	case call.To != fmt.Sprintf("%#x", Contract):
		return `"result":"0x"`
	case name == "root":
		return fmt.Sprintf(`"result":"0x%064x"`, recent[0])
	case name == "getRecentRoots" && !e.onlyRoot:
		return fmt.Sprintf(`"result":"0x%064x%064x%064x%064x%064x"`, recent[0], recent[1], recent[2], recent[3], recent[4])
	}
	return `"error":{"code":3,"message":"execution reverted"}`
}
