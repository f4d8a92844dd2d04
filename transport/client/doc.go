// Package client is a light client for any Waku node. It publishes over
// lightpush, subscribes over filter and reads history over store, each in the
// newest form that the node speaks.
//
// Most programs want a [Client], which takes several nodes, fails over between
// them and fills gaps from their history, so that each stored message arrives
// once. A [Conn] is the single connection beneath it, for those who want to see
// exactly what one node does.
//
// Neither listens on any port. Neither contacts any node that it was not given, unless
// the config asks for discovery.
package client
