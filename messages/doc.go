// Package messages is the one model inside a node: the protobuf messages that
// its actors exchange with the rest of the program, and the rules for hashing,
// validating and sharding a Waku message. Wire dialects are converted to it at
// the edge. A message is immutable once it is sent.
package messages
