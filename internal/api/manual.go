package api

import (
	"cmp"
	"fmt"
	"html"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"strings"
	"unicode"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/text"

	"failover-monitor/docs"
	"failover-monitor/runbooks"
)

// shelves has the folders of Markdown that are served, by their names in the repository, so that links between them hold.
var shelves = map[string]fs.FS{"runbooks": runbooks.Files, "docs": docs.Files}

// Every address is relative, because a proxy may serve us under a path.
const documentHead = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>%s</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="../base.css">
<link rel="stylesheet" href="../manual.css">
<nav><a href="../">Dashboard</a> <a href="../runbooks/">All runbooks</a></nav>
<main>
`

// document returns the Markdown at a path such as runbooks/failover, with or without .md.
func document(name string) (source []byte, found bool) {
	folder, file, _ := strings.Cut(name, "/")
	if shelves[folder] == nil {
		return nil, false
	}
	source, err := fs.ReadFile(shelves[folder], cmp.Or(strings.TrimSuffix(file, ".md"), "README")+".md")
	return source, err == nil
}

// manual renders on each request, so that an idle daemon holds none of it.
func manual(w http.ResponseWriter, r *http.Request) {
	name := strings.TrimPrefix(r.URL.Path, "/")
	source, found := document(name)
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	if !found {
		w.WriteHeader(http.StatusNotFound)
		source = []byte("# No such document\n\nThis version does not have it. See [the list of runbooks](../runbooks/).")
	}
	// The policy forbids style attributes, which is how cells are aligned by default.
	markdown := goldmark.New(goldmark.WithExtensions(extension.NewTable(extension.WithTableCellAlignMethod(extension.TableCellAlignAttribute))))
	root := markdown.Parser().Parse(text.NewReader(source))
	title := anchor(root, source)
	unlink(root, path.Dir(name))
	fmt.Fprintf(w, documentHead, html.EscapeString(title))
	_ = markdown.Renderer().Render(w, source, root) // The caller has gone.
}

func descendants[T ast.Node](root ast.Node) (found []T) {
	for child := root.FirstChild(); child != nil; child = child.NextSibling() {
		if node, ok := child.(T); ok {
			found = append(found, node)
		}
		found = append(found, descendants[T](child)...)
	}
	return found
}

// anchor gives each heading the id that GitHub would, and returns the text of the first.
func anchor(root ast.Node, source []byte) (title string) {
	seen := map[string]int{}
	for _, heading := range descendants[*ast.Heading](root) {
		var words strings.Builder
		for _, part := range descendants[*ast.Text](heading) {
			words.Write(part.Value(source))
		}
		title = cmp.Or(title, words.String())
		id := strings.Map(func(r rune) rune {
			switch {
			case r == ' ':
				return '-'
			case r == '-', r == '_', unicode.IsLetter(r), unicode.IsDigit(r):
				return unicode.ToLower(r)
			}
			return -1
		}, words.String())
		if seen[id]++; seen[id] > 1 {
			id = fmt.Sprintf("%s-%d", id, seen[id]-1)
		}
		heading.SetAttributeString("id", []byte(id))
	}
	return title
}

// unlink leaves only the words of each link to a file of the repository that is not served.
func unlink(root ast.Node, folder string) {
	for _, link := range descendants[*ast.Link](root) {
		target, err := url.Parse(string(link.Destination))
		if err != nil || target.IsAbs() || target.Path == "" {
			continue
		}
		if _, found := document(path.Join(folder, target.Path)); found {
			continue
		}
		parent := link.Parent()
		for link.HasChildren() {
			parent.InsertBefore(parent, link, link.FirstChild())
		}
		parent.RemoveChild(parent, link)
	}
}
