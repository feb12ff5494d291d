# Installing and packaging. The Makefile includes this file.

PREFIX ?= /usr/local
DESTDIR ?=
DIST ?= dist
VERSION ?= $(shell packaging/version)

.PHONY: install deb

install: ## Install under PREFIX (/usr/local), within DESTDIR
	packaging/install '$(VERSION)' '$(PREFIX)' '$(DESTDIR)'

deb: ## Build a Debian package in dist/; GOARCH picks the architecture
	packaging/build-deb '$(VERSION)' '$(DIST)'
