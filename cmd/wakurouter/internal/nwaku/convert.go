package nwaku

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Moved is an nwaku node in our terms.
type Moved struct {
	// Settings has what would follow each of our flags. A list has several texts.
	Settings map[string][]string
	// Notes say what the operator must see to, and LeftOut which options had no counterpart. Neither holds a secret.
	Notes, LeftOut []string
}

// Move reads how a node is started, from a file that args name or from args themselves. A file
// named - is stdin, and env is the environment, as os.Environ returns it.
func Move(ctx context.Context, args, env []string, stdin io.Reader) (Moved, error) {
	r := reader{dir: ".", env: env, mounts: map[string]string{}}
	all, err := r.read(ctx, args, stdin)
	if err != nil {
		return Moved{}, err
	}
	c := conversion{given: all, used: map[string]bool{}, Moved: Moved{Settings: map[string][]string{}, Notes: r.notes}}
	c.dropUnknowable()
	for _, part := range []func(){c.node, c.topics, c.addresses, c.discovery, c.services, c.history, c.limits, c.http, c.rln} {
		part()
	}
	for _, name := range slices.Sorted(maps.Keys(c.given)) {
		if !c.used[name] {
			c.LeftOut = append(c.LeftOut, leftOut(name))
		}
	}
	return c.Moved, c.err
}

// conversion marks each option that it reads as used, so that the rest can be listed. It keeps the first fault.
type conversion struct {
	Moved
	given given
	used  map[string]bool
	err   error
}

func (c *conversion) dropUnknowable() {
	for _, name := range slices.Sorted(maps.Keys(c.given)) {
		before := len(c.given[name])
		c.given[name] = slices.DeleteFunc(c.given[name], func(value string) bool { return strings.Contains(value, unknownMark) })
		if len(c.given[name]) < before && options[name].ours != "" {
			c.note("%s comes from a program, which was not run: give --%[1]s=VALUE after the file's name", name)
		}
	}
}

func (c *conversion) note(format string, args ...any) {
	c.Notes = append(c.Notes, fmt.Sprintf(format, args...))
}

func (c *conversion) refuse(name, value, want string) {
	c.err = cmp.Or(c.err, fmt.Errorf("nwaku's %s is %.60q, and must be %s", name, value, want))
}

// set leaves out empty values, and so a setting that has no other.
func (c *conversion) set(ours string, values ...string) {
	for _, value := range values {
		if value != "" && !slices.Contains(c.Settings[ours], value) {
			c.Settings[ours] = append(c.Settings[ours], value)
		}
	}
}

func (c *conversion) has(name string) bool {
	return slices.ContainsFunc(c.given[name], func(v string) bool { return v != "" })
}

func (c *conversion) list(names ...string) (values []string) {
	for _, name := range names {
		c.used[name] = true
		values = append(values, c.given[name]...)
	}
	return slices.DeleteFunc(values, func(value string) bool { return value == "" })
}

func (c *conversion) text(name, otherwise string) string {
	if values := c.list(name); len(values) > 0 {
		return values[len(values)-1]
	}
	return otherwise
}

func (c *conversion) isOn(name string, otherwise bool) bool {
	values := c.given[name]
	if c.used[name] = true; len(values) == 0 {
		return otherwise
	}
	switch value := values[len(values)-1]; strings.ToLower(value) {
	case "", "true", "yes", "y", "on", "1":
		return true
	case "false", "no", "n", "off", "0":
	default:
		c.refuse(name, value, "true or false")
	}
	return false
}

func (c *conversion) number(name string, otherwise int) int {
	return c.parseNumber(name, c.text(name, strconv.Itoa(otherwise)))
}

func (c *conversion) parseNumber(name, text string) int {
	n, err := strconv.ParseUint(strings.ReplaceAll(text, "_", ""), 10, 31)
	if err != nil {
		c.refuse(name, text, "a whole number")
	}
	return int(n)
}

// carry copies a number that was given, and adds a unit. Zero has no counterpart.
func (c *conversion) carry(name, unit string) {
	if n := c.number(name, 0); n > 0 {
		c.set(options[name].ours, strconv.Itoa(n)+unit)
	} else if c.has(name) {
		c.note("%s is 0, so %s keeps its default", name, options[name].ours)
	}
}
