// Package textfile reads the small files that people write by hand.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxFileSize bounds a configuration or secret file.
const maxFileSize = 1 << 20

// Read returns a small text file as UTF-8 with \n line ends, however an
// editor saved it.
func Read(name string) (string, error) {
	file, err := os.Open(name)
	if err != nil {
		return "", err
	}
	defer file.Close()
	return ReadFrom(file, name)
}

// ReadFrom is Read for a file that is open. The name is for errors.
func ReadFrom(file io.Reader, name string) (string, error) {
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxFileSize {
		return "", fmt.Errorf("%s is over 1 MiB", name)
	}
	text, err := decodeText(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return text, nil
}

func decodeText(data []byte) (string, error) {
	// Without a byte-order mark, UTF-16 shows by the zero half of an ASCII character.
	unmarked := encoding.Nop
	switch bytes.IndexByte(data, 0) {
	case 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(unmarked.NewDecoder()), data)
	if err != nil {
		return "", err
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))
	if strings.ContainsRune(text, 0) {
		return "", errors.New("not UTF-8 or UTF-16 text: save the file as UTF-8")
	}
	for i, line := range strings.Split(text, "\n") {
		if strings.ContainsRune(line, utf8.RuneError) { // matches invalid bytes too
			return "", fmt.Errorf("line %d is not UTF-8 or UTF-16 text: save the file as UTF-8", i+1)
		}
	}
	return text, nil
}

// Path is a flag that names a file or directory. It expands ~/ as a shell would,
// since neither a file nor --flag=~/x passes through one.
type Path string

// UnmarshalText also trims spaces.
func (p *Path) UnmarshalText(text []byte) error {
	name := strings.TrimSpace(string(text))
	rest, ok := strings.CutPrefix(name, "~/")
	if home, err := os.UserHomeDir(); ok && err == nil {
		name = filepath.Join(home, rest)
	}
	*p = Path(name)
	return nil
}

// Secret is Passphrase for a key or a URL, of which the quotes around it cannot be part.
func Secret(name, value string, file Path) (string, error) {
	text, err := Passphrase(name, value, file)
	if err != nil || text == "" {
		return "", err
	}
	if text, err = Unquote(text); err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	if text = strings.TrimSpace(text); text == "" && file != "" {
		return "", fmt.Errorf("%s-file: %s is empty", name, file)
	}
	return text, nil
}

// Passphrase returns the value of the setting with this name, or else the content of
// its file, without the space around it.
func Passphrase(name, value string, file Path) (string, error) {
	switch {
	case file == "":
		return strings.TrimSpace(value), nil
	case value != "":
		return "", fmt.Errorf("%s and %[1]s-file are both set: keep one", name)
	case strings.Contains(string(file), "://"): // it may be the secret itself, which the errors below would show
		return "", fmt.Errorf("%s-file is a URL, and must be the name of a file", name)
	}
	text, err := Read(string(file))
	if err != nil {
		return "", fmt.Errorf("%s-file: %w", name, err)
	}
	if text = strings.TrimSpace(text); text == "" {
		return "", fmt.Errorf("%s-file: %s is empty", name, file)
	}
	return text, nil
}
