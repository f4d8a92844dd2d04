package nwaku

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

const program = "wakunode2"

// programOrImage matches the last part of a path, or of an image's name.
var programOrImage = regexp.MustCompile(`^(wakunode2?|nwaku|nim-waku)(\.exe|[:@].*)?$`)

// launchers run the command that follows their own arguments.
var launchers = []string{"sudo", "env", "nohup", "nice", "ionice", "setsid", "stdbuf", "timeout", "exec"}

func isProgram(word string) bool { return programOrImage.MatchString(path.Base(word)) }

func inContainer(args []string) bool {
	return slices.Contains(args, "run") && slices.ContainsFunc(args, func(arg string) bool { return path.Base(arg) == "docker" || path.Base(arg) == "podman" })
}

// programAt returns where a command names nwaku, if it starts a node, and otherwise -1.
func programAt(args []string) int {
	for at, word := range slices.Backward(args) {
		if !isProgram(word) || strings.Contains(word, "=") || at > 0 && !inContainer(args[:at]) && !slices.Contains(launchers, path.Base(args[0])) {
			continue
		}
		if rest := args[at+1:]; len(rest) > 0 && slices.Contains([]string{"--version", "--help", "generateRlnKeystore"}, rest[0]) {
			return -1
		}
		return at
	}
	return -1
}

// launchOf takes a command that starts a node. A container gets only the variables that it is given.
func (r *reader) launchOf(args, env []string) (launch, error) {
	at := programAt(args)
	found := launch{args: args[at+1:], locate: r.locate}
	if !inContainer(args[:at]) {
		found.env = slices.Concat(env, args[:at]) // with those that env or sudo sets
		return found, nil
	}
	for i, arg := range args[:at] {
		flag, value, joined := strings.Cut(arg, "=")
		if !joined {
			value = args[i+1]
		}
		switch flag {
		case "-e", "--env":
			found.env = append(found.env, passedOn(value, env))
		case "--env-file":
			variables, err := readEnvFile(r.beside(value))
			if err != nil {
				return launch{}, err
			}
			found.env = append(variables, found.env...)
		case "-v", "--volume":
			r.mount(value)
		}
	}
	return found, nil
}

// passedOn gives a container's variable that has only a name the value that it has outside.
func passedOn(variable string, env []string) string {
	if strings.Contains(variable, "=") {
		return variable
	}
	value, _ := lookUpVariable(variable, env)
	return variable + "=" + value
}

func lookUpVariable(name string, env []string) (value string, isSet bool) {
	for _, variable := range slices.Backward(env) {
		if value, isSet = strings.CutPrefix(variable, name+"="); isSet {
			return value, true
		}
	}
	return "", false
}
