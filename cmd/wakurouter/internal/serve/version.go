package serve

import (
	"fmt"
	"runtime/debug"
)

// VersionCommand is `wakurouter version`.
type VersionCommand struct{}

// Run prints what --version does.
func (VersionCommand) Run() error {
	_, err := fmt.Println("wakurouter", Version())
	return err
}

// Version returns the tag or commit that the binary was built from.
func Version() string {
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" && build.Main.Version != "(devel)" {
		return build.Main.Version
	}
	return "devel"
}
