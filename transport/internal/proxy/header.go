package proxy

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"slices"

	proxyproto "github.com/pires/go-proxyproto"
)

// maxHead bounds the line and headers of a WebSocket's request.
const maxHead = 64 << 10

// errRequest marks a request that cannot be read. A proxy passes on much that Go refuses, so it is the client's fault.
var errRequest = errors.New("a malformed request")

// beginsText tells HTTP by its first byte. That of TLS, libp2p and devp2p is a control character.
func beginsText(first byte) bool { return first >= ' ' }

// readClient reads what a trusted sender says of its client: a PROXY header, the head of an HTTP
// request, or both. One that says neither is the client itself.
func (t *Trust) readClient(conn socket) (*forwarded, error) {
	reader := bufio.NewReader(conn)
	client, err := readProxyHeader(reader, senderOf(conn))
	if err != nil {
		return nil, err
	}
	if t.has(client.Addr()) { // or else any HTTP header is the client's own
		first, err := reader.Peek(1)
		if err != nil {
			return nil, err
		}
		if beginsText(first[0]) {
			header, read, err := readHead(reader)
			if err != nil {
				return nil, errors.Join(errRequest, err)
			}
			return &forwarded{conn, t.ClientOf(client, header), append(read, buffered(reader)...)}, nil
		}
	}
	return &forwarded{conn, client, buffered(reader)}, nil
}

func readProxyHeader(reader *bufio.Reader, sender netip.AddrPort) (netip.AddrPort, error) {
	if _, err := reader.Peek(1); err != nil || hasMethodLikeProxy(buffered(reader)) {
		return sender, err
	}
	header, err := proxyproto.Read(reader)
	if errors.Is(err, proxyproto.ErrNoProxyProtocol) {
		return sender, nil
	} else if err != nil {
		return sender, err
	}
	if source, _, isTCP := header.TCPAddrs(); isTCP && header.Command.IsProxy() { // a health check names nobody
		if client := unmapped(source.AddrPort()); canName(sender, client) {
			return client, nil
		}
	}
	return sender, nil
}

// hasMethodLikeProxy tells a request such as "PROXY / HTTP/1.1" from a header of version 1,
// which must be whole in a connection's first read.
func hasMethodLikeProxy(first []byte) bool {
	return bytes.HasPrefix(first, proxyproto.SIGV1) &&
		!bytes.HasPrefix(first, []byte("PROXY TCP")) && !bytes.HasPrefix(first, []byte("PROXY UNKNOWN"))
}

// readHead returns a request's header, and the bytes that it has taken. In those the request is
// the connection's last, since a proxy would send another client's on one that stayed open.
func readHead(reader io.Reader) (http.Header, []byte, error) {
	var taken bytes.Buffer
	request, err := http.ReadRequest(bufio.NewReader(io.TeeReader(io.LimitReader(reader, maxHead), &taken)))
	if err != nil {
		return nil, nil, err
	}
	read := taken.Bytes()
	return request.Header, slices.Insert(read, bytes.IndexByte(read, '\n')+1, []byte("Connection: close\r\n")...), nil
}

func buffered(reader *bufio.Reader) []byte {
	rest, _ := reader.Peek(reader.Buffered()) // that much is there
	return append([]byte(nil), rest...)
}
