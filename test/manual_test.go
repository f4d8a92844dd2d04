package test

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	codeBlock    = regexp.MustCompile("(?ms)^```.*?^```")
	heading      = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchors = regexp.MustCompile(`[^\pL\pN _-]`)
	link         = regexp.MustCompile(`\]\(([^)\s:]+)\)`) // one with a scheme has a colon
	manualPath   = regexp.MustCompile(`\bdocs/[\w/-]+(?:\.\w+)?(?:#[\w-]+)?`)
)

// anchors are those that GitHub gives the headings of a page.
func anchors(page string) (all []string) {
	for _, title := range heading.FindAllStringSubmatch(codeBlock.ReplaceAllString(page, ""), -1) {
		all = append(all, strings.ReplaceAll(notInAnchors.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-"))
	}
	return all
}

// references are the paths from the top of the repository that a file links to, or names in the manual.
func references(name, text string) []string {
	targets := manualPath.FindAllString(text, -1)
	if path.Ext(name) != ".md" {
		return targets
	}
	for _, found := range link.FindAllStringSubmatch(codeBlock.ReplaceAllString(text, ""), -1) {
		if target := found[1]; target[0] == '#' {
			targets = append(targets, name+target)
		} else {
			targets = append(targets, path.Join(path.Dir(name), target))
		}
	}
	return targets
}

func TestEveryReferenceToTheManualLeadsSomewhere(t *testing.T) {
	t.Parallel()
	repository, checked := os.DirFS(".."), 0
	check := func(name, target string) {
		checked++
		file, anchor, _ := strings.Cut(target, "#")
		if _, err := fs.Stat(repository, path.Clean(file)); err != nil {
			t.Errorf("%s refers to %s, which does not exist", name, file)
		} else if page, _ := fs.ReadFile(repository, file); anchor != "" && !slices.Contains(anchors(string(page)), anchor) {
			t.Errorf("%s refers to %s, and that page has no such heading", name, target)
		}
	}
	err := fs.WalkDir(repository, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (entry.Name() == ".git" || entry.Name() == "node_modules"):
			return fs.SkipDir
		case !isSource(name):
			return nil
		}
		text, err := fs.ReadFile(repository, name)
		for _, target := range references(name, string(text)) {
			check(name, target)
		}
		return err
	})
	if err != nil || checked == 0 {
		t.Fatalf("checked %d references: %v", checked, err)
	}
}

// isSource leaves out the lists of ignored files, which name what is not there, and all that is not text.
func isSource(name string) bool {
	kinds := []string{".go", ".md", ".proto", ".yaml", ".yml", ".conf", ".service", ".html", ".js", ".mjs"}
	return slices.Contains(kinds, path.Ext(name)) || slices.Contains([]string{"Dockerfile", "prepare"}, path.Base(name))
}
