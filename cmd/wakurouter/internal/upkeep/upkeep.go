// Package upkeep is the commands that look after a data directory: `backup` and `repair`.
package upkeep

import (
	"os"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/serve"
)

// Source is the flags of serve that say where a node keeps its data.
type Source struct {
	Config  string `placeholder:"FILE" help:"The node's TOML file of settings."`
	DataDir string `placeholder:"DIR" help:"The node's data directory. Default: ./wakurouter-data"`
}

// settings reads the flags, the variables and the file with serve's own parser, so that
// they name the directory that serve would use.
func (s Source) settings() (*serve.Settings, error) {
	var args []string
	for flag, value := range map[string]string{"config": s.Config, "data-dir": s.DataDir} {
		if value != "" {
			args = append(args, "--"+flag+"="+value)
		}
	}
	return serve.Load(args, os.Environ())
}
