package wire

import "fmt"

const (
	// PeerExchangeID asks a node for the records of others.
	PeerExchangeID = "/vac/waku/peer-exchange/2.0.0-alpha1"
	// RecordID is wakurouter's own. An empty frame is answered with one that has the node's record.
	RecordID = "/wakurouter/record/1.0.0"

	// MaxExchangedPeers is the most records in an answer, as with nwaku.
	MaxExchangedPeers = 60
	// MaxPeerExchangeFrame holds that many of the largest.
	MaxPeerExchangeFrame = 32 << 10
)

// AskForPeers returns a request for count records.
func AskForPeers(count int) *PeerExchangeRPC {
	return &PeerExchangeRPC{Query: &PeerExchangeRPC_Query{NumPeers: uint64(count)}}
}

// Records returns the RLP of an answer's first count records, none of which has been checked.
func (x *PeerExchangeRPC) Records(count int) (records [][]byte, err error) {
	response := x.GetResponse()
	if code := response.GetStatusCode(); code != 0 && code != 200 {
		return nil, fmt.Errorf("the node answered %d: %.300q", code, response.GetStatusDesc())
	}
	for _, peer := range response.GetPeers()[:min(count, len(response.GetPeers()))] {
		records = append(records, peer.GetEnr())
	}
	return records, nil
}
