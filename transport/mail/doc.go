// Package mail speaks Waku v1 over devp2p. Listen serves a node's history as a
// mailserver (11/WAKU-MAILSERVER), forwards live envelopes and can bridge them
// to Waku v2. Dial is the requester's side.
//
// This is the only package that links go-ethereum, which is under the LGPL.
package mail
