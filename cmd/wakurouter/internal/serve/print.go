package serve

import (
	"context"
	"fmt"
	"io"
	"os"
	"reflect"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/alecthomas/kong"
)

// ConfigCommand is `wakurouter config`.
type ConfigCommand struct {
	FromNwaku nwakuArgs `verbatim:"" placeholder:"FILE|FLAGS" help:"Print instead the settings that take an nwaku node's place. All that follows is nwaku's: its TOML file, script, unit or compose file, or its command line."`

	Settings
}

// Run checks and prints the settings in force as a configuration file.
func (c *ConfigCommand) Run(ctx context.Context, env environ) error {
	if c.typed["from-nwaku"] {
		if err := c.moveFromNwaku(ctx, env, os.Stdin, os.Stdout, os.Stderr); err != nil {
			return settingsError{err}
		}
		return nil
	}
	log := c.Node.startLogging(os.Stderr)
	for _, warning := range c.cautions() {
		log.Warn(warning)
	}
	if _, err := c.plan(log); err != nil {
		return err
	}
	return c.print(os.Stdout)
}

func (s *Settings) print(w io.Writer) error {
	var text strings.Builder
	group := ""
	for _, flag := range s.flags {
		if flag.Group.Title != group {
			group = flag.Group.Title
			fmt.Fprintf(&text, "\n# %s\n", group)
		}
		line := configLine(flag)
		if strings.HasPrefix(flag.Name, "retention-") && !s.named[flag.Name] {
			// As a setting, it would replace what the archive has recorded.
			line = "# " + line + " unless the archive has recorded another"
		}
		fmt.Fprintln(&text, line)
	}
	_, err := io.WriteString(w, strings.TrimPrefix(text.String(), "\n"))
	return err
}

func configLine(flag *kong.Flag) string {
	switch value := flag.Target.Interface().(type) {
	case secret:
		if value == "" {
			return fmt.Sprintf("# %s is not set", flag.Name)
		}
		return fmt.Sprintf("# %s is set, and left out here", flag.Name)
	case rateRules:
		return flag.Name + " = " + tomlValue(reflect.ValueOf(value.inForce()))
	case storeChoice:
		if public, hadPassword := value.public(); hadPassword {
			return fmt.Sprintf("%s = %s # its password is left out here", flag.Name, quoted(public))
		}
	}
	return flag.Name + " = " + tomlValue(flag.Target)
}

func tomlValue(value reflect.Value) string {
	if value.Kind() == reflect.Slice {
		items := make([]string, value.Len())
		for i := range items {
			items[i] = quoted(fmt.Sprint(value.Index(i).Interface()))
		}
		return "[" + strings.Join(items, ", ") + "]"
	}
	text := fmt.Sprint(value.Interface())
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && fmt.Sprint(n) == text || value.Kind() == reflect.Bool {
		return text
	}
	return quoted(text)
}

func quoted(text string) string {
	encoded, _ := toml.Marshal(map[string]string{"v": text}) // every string encodes
	return strings.TrimSpace(strings.TrimPrefix(string(encoded), "v = "))
}
