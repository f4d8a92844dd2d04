// Guide is the code of docs/embedding.md. A test holds the page and these files to the same text.
package main
