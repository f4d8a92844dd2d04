package chain

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"time"
)

// maxAnswer bounds an answer's body, and its header. A real one has about 400 bytes.
const maxAnswer = 64 << 10

func newClient() *http.Client {
	return &http.Client{
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, MaxResponseHeaderBytes: maxAnswer, DisableCompression: true, IdleConnTimeout: time.Minute,
			// A dial outlives the request that began it, and without a bound would hold its socket for ever.
			TLSHandshakeTimeout: timeout, DialContext: (&net.Dialer{Timeout: timeout}).DialContext,
		},
		// The operator named this endpoint, and no other.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// call returns the result of a JSON-RPC method, whose parameters are given in JSON.
func (r *Reader) call(ctx context.Context, method, parameters string) (string, *Fault) {
	body := `{"jsonrpc":"2.0","id":1,"method":"` + method + `","params":` + parameters + `}`
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, r.url, strings.NewReader(body))
	if err != nil {
		return "", faultf(Unreachable, "its URL is malformed")
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := r.client.Do(request)
	if err != nil {
		return "", connectionFault(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return "", statusFault(response.StatusCode)
	}
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer+1))
	switch {
	case err != nil:
		return "", connectionFault(err)
	case len(answer) > maxAnswer:
		return "", faultf(TooLarge, "its answer is over %d KiB", maxAnswer>>10)
	}
	return parseAnswer(method, answer)
}

func parseAnswer(method string, answer []byte) (string, *Fault) {
	var parsed struct {
		Result *string
		Error  *struct{ Code int32 }
	}
	switch err := json.Unmarshal(answer, &parsed); {
	case err == nil && parsed.Error != nil:
		return "", faultf(Refused, "it answers %s with JSON-RPC error %d", method, parsed.Error.Code)
	case err != nil || parsed.Result == nil:
		return "", faultf(BadAnswer, "its answer to %s is not that of an Ethereum node", method)
	}
	return *parsed.Result, nil
}
