//go:build !unix

package pebble

func openTables() int { return maxOpenTables }
