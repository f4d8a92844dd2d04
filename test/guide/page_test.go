package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// notOnThePage are the files here that the page does not show.
var notOnThePage = []string{"doc.go", "page_test.go", "run_test.go"}

func TestThePageShowsTheseFilesAndNoOtherGo(t *testing.T) {
	read := func(name string) string {
		text, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		return strings.ReplaceAll(string(text), "\r\n", "\n")
	}
	page, shown := read("../../docs/embedding.md"), slices.Clone(notOnThePage)
	blocks := regexp.MustCompile("(?s)`(\\w+\\.go)`:\n\n```go\n(.*?)```").FindAllStringSubmatch(page, -1)
	for _, block := range blocks {
		if shown = append(shown, block[1]); block[2] != read(block[1]) {
			t.Errorf("the page's %s differs from the file", block[1])
		}
	}
	if all := strings.Count(page, "```go"); all != len(blocks) {
		t.Errorf("the page has %d blocks of Go, and only %d follow the name of their file", all, len(blocks))
	}
	files, _ := filepath.Glob("*.go") // the pattern is good
	if slices.Sort(shown); !slices.Equal(shown, files) {
		t.Errorf("the files are %v, and the page and notOnThePage account for %v", files, shown)
	}
}
