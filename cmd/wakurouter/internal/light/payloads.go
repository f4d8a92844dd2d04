package light

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/wakurouter/wakurouter/messages"
)

var errTooLarge = fmt.Errorf("the payload is too large: no node takes a message of over %d bytes", messages.LargestMessageSize)

func (p *Publish) openInput(ctx context.Context) (io.ReadCloser, error) {
	switch {
	case p.Payload != nil && p.File != "":
		return nil, errors.New("there is both a payload and --file: keep one")
	case p.Payload != nil && *p.Payload != "-":
		return io.NopCloser(strings.NewReader(*p.Payload)), nil
	case p.File != "" && p.File != "-":
		file, err := os.Open(string(p.File))
		if err != nil {
			return nil, err
		}
		return interruptible(ctx, file), nil
	case p.Payload == nil && p.File == "" && !p.Lines && term.IsTerminal(int(os.Stdin.Fd())):
		return nil, errors.New("there is no payload: give it as an argument, with --file or on stdin")
	}
	return interruptible(ctx, os.Stdin), nil
}

// interruptible lets a signal or --timeout end a read that waits for input.
func interruptible(ctx context.Context, file *os.File) io.ReadCloser {
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { writer.CloseWithError(context.Cause(ctx)) })
	go func() {
		defer file.Close()
		_, err := io.Copy(writer, file)
		writer.CloseWithError(err)
	}()
	return reader
}

// sendWhole sends the input byte for byte.
func sendWhole(input io.Reader, send func([]byte) error) error {
	payload, err := io.ReadAll(io.LimitReader(input, messages.LargestMessageSize+1))
	switch {
	case err != nil:
		return err
	case len(payload) > messages.LargestMessageSize:
		return errTooLarge
	}
	return send(payload)
}

// sendLines sends each line that is not empty, as it arrives, without its line
// end. A byte-order mark is obeyed and removed.
func sendLines(input io.Reader, send func([]byte) error) error {
	buffered := bufio.NewReader(input)
	// Only a first byte that can start a mark makes it wait for more.
	if first, _ := buffered.Peek(1); len(first) == 1 && first[0] >= 0xef {
		buffered = bufio.NewReader(transform.NewReader(buffered, unicode.BOMOverride(transform.Nop)))
	}
	for number := 1; ; number++ {
		line, err := readLine(buffered)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil && len(line) > 0 {
			err = send(line)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
}

// readLine returns no part of a line whose reading failed.
func readLine(input *bufio.Reader) ([]byte, error) {
	var line []byte
	for {
		part, err := input.ReadSlice('\n')
		line = append(line, part...)
		switch {
		case len(line) > messages.LargestMessageSize:
			return nil, errTooLarge
		case err == nil || errors.Is(err, io.EOF) && len(line) > 0:
			return bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r")), nil
		case !errors.Is(err, bufio.ErrBufferFull):
			return nil, err
		}
	}
}
