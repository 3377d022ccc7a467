# The packages own nothing in /etc or /var, so no upgrade, removal or purge touches the configuration or the state.
name: failover-monitor
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: admin
maintainer: The failover-monitor authors
description: Moves a service to its standby site when the active one is lost
depends: [systemd, ca-certificates]
contents:
  - {src: usr, dst: /usr, type: tree}
scripts:
  postinstall: after-install
  preremove: before-remove
