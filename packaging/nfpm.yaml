# The packages own nothing in /etc or /var, so no upgrade, removal or purge touches the configuration or the state.
name: ${PROGRAM}
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: admin
maintainer: The failover-monitor authors
description: ${SUMMARY}
depends: [systemd, ca-certificates]
contents:
  - {src: usr, dst: /usr, type: tree}
scripts:
  postinstall: after-install
  preremove: before-remove
  postremove: after-remove
