#!/usr/bin/env bash
# Installs capbit as systemd services on Raspberry Pi OS or Debian. docs/install.md is the manual.
set -euo pipefail
umask 022
PATH=$PATH:/usr/sbin:/sbin

here=$(dirname "$(readlink -f "$0")")
venv=/opt/capbit/venv
agent_dir=/etc/capbit/agent
site_dir=/etc/capbit/site
standby_dir=/etc/capbit/standby
state_dir=/var/lib/capbit-control
unit_dir=/etc/systemd/system
rights_file=$unit_dir/capbit-agent.service.d/actuators.conf
command_link=/usr/local/bin/capbit

usage() {
  cat <<'END'
Usage, as root:
  install.sh BUNDLE                   install an agent or a standby from what `capbit enroll` made
  install.sh --control [OPTION...]    install a broker and a control unit, with `capbit init`
  install.sh                          upgrade, and take up changes to the actuators
  install.sh --uninstall [--purge]    remove it; --purge deletes its files and secrets too

capbit comes from the checkout around this script, or from --wheel FILE.

Examples:
  sudo deploy/install.sh --control --site shop --host hub.local
  sudo deploy/install.sh door.tar
END
}

fail() { echo "error: $2" >&2; exit "$1"; }
systemd_runs() { [ -d /run/systemd/system ]; }
has_unit() { [ -e "$unit_dir/capbit-$1.service" ]; }
pip() { "$venv/bin/python" -I -m pip --quiet --disable-pip-version-check "$@"; }

# Prints what a TOML file says, reading it the way capbit does.
ask() {
  "$venv/bin/python" -I - "$@" <<'END'
import sys
from pathlib import Path

from capbit_agent.config import load_agent
from capbit_common.config import read_toml
from capbit_common.errors import ConfigError

question, file = sys.argv[1:]
try:
    table = read_toml(Path(file))
    if question == "actuator-keys":
        load_agent(file)  # `capbit check` would load numpy, which an agent can do without
except ConfigError as error:
    print(f"error: {error}", file=sys.stderr)
    sys.exit(2)
if question == "actuator-keys":
    for settings in table.get("actuators", {}).values():
        print(*settings, sep="\n")
elif question == "identity":
    print(f"'{table.get('username')}' of site '{table.get('site')}'")
else:
    print(table.get("broker"), table.get("cert_file"))
END
}

need_packages() {
  local package missing=()
  for package; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  echo "Installing ${missing[*]}"
  { apt-get update -qq &&
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null; } ||
    fail 1 "cannot install ${missing[*]}; mend what apt-get says above, and run this again"
}

add_user() {
  id "$1" >/dev/null 2>&1 ||
    useradd --system --user-group --no-create-home --home-dir /nonexistent --shell /usr/sbin/nologin "$1"
}

unpack_bundle() {
  [ -f "$bundle" ] || fail 2 "$bundle: there is no such file; make a bundle with: capbit enroll NAME"
  mkdir -p "$scratch/bundle/control"
  # Only these members, and only their contents, so that an archive cannot choose where it lands.
  local name needed=(format agent.toml password)
  for name in format agent.toml site.toml standby.env ca.crt {,control/}{password,client.crt,client.key}; do
    tar -xOf "$(readlink -f "$bundle")" --wildcards --no-wildcards-match-slash "*/$name" \
      >"$scratch/bundle/$name" 2>/dev/null || rm "$scratch/bundle/$name"
  done
  if [ -e "$scratch/bundle/standby.env" ]; then needed=(format site.toml control/password); fi
  if grep -qs '^ca_file' "$scratch"/bundle/*.toml; then needed+=(ca.crt); fi
  for name in "${needed[@]}"; do
    [ -s "$scratch/bundle/$name" ] ||
      fail 2 "$bundle: this is not a whole bundle; copy again the file that capbit enroll made"
  done
  case $(cat "$scratch/bundle/format") in
    "capbit bundle 1") ;;
    "capbit standby 1") standby_bundle=$bundle bundle='' ;;
    *) fail 2 "$bundle: a newer capbit made this bundle; use that version's installer" ;;
  esac
}

# Takes the extra to install, or "".
pip_install() {
  pip install --prefer-binary "$wheel${1:+[$1]}" ||
    fail 1 "cannot install capbit; mend what pip says above, and run this again"
}

install_capbit() {
  command -v python3 >/dev/null || need_packages python3
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail 1 "capbit needs Python 3.11 or later; upgrade to Debian or Raspberry Pi OS 12 or later"
  python3 -c 'import ensurepip' 2>/dev/null || need_packages python3-venv
  # The NumPy of 32-bit Raspberry Pi OS does not bring this along.
  if [ "$(dpkg --print-architecture 2>/dev/null)" = armhf ]; then need_packages libopenblas0; fi
  echo "Installing capbit in $venv"
  # A venv does not outlive an upgrade of the system's Python.
  "$venv/bin/python" -I -c 'import pip' 2>/dev/null || python3 -m venv --clear "$venv"
  if [ -z "$wheel" ]; then
    pip wheel --no-deps --wheel-dir "$scratch/wheel" "$here/.." ||
      fail 1 "cannot build capbit; mend what pip says above, or give a wheel with --wheel"
    wheel=$(echo "$scratch"/wheel/*.whl)
  fi
  # Two checkouts can share a version number, and pip would then keep the old one.
  if [ -e "$venv/bin/capbit" ]; then
    pip install --force-reinstall --no-deps "$wheel" || fail 1 "cannot upgrade capbit; see above"
  fi
  pip_install "$1"
  mkdir -p "$(dirname "$command_link")"
  [ -e "$command_link" ] || ln -sfn "$venv/bin/capbit" "$command_link"
}

place_bundle() {
  local name new=$scratch/bundle/agent.toml kept=$agent_dir/agent.toml was now
  install -d /etc/capbit
  install -d -m 750 -g capbit-agent "$agent_dir"
  if [ -e "$kept" ]; then
    was=$(ask identity "$kept")
    now=$(ask identity "$new")
    [ "$was" = "$now" ] ||
      fail 2 "this device is $was, but the bundle is for $now; first move $kept away"
    echo "Kept $kept"
    if [ "$(ask route "$kept")" != "$(ask route "$new")" ]; then
      install -m 640 -g capbit-agent "$new" "$kept.new"
      echo "The bundle reaches the broker in another way; compare $kept.new"
    fi
  else
    install -m 640 -g capbit-agent "$new" "$kept"
  fi
  for name in ca.crt password client.crt client.key; do
    if [ -e "$scratch/bundle/$name" ]; then
      install -m 600 -o capbit-agent -g capbit-agent "$scratch/bundle/$name" "$agent_dir/$name"
    fi
  done
}

# The agent gets a privilege only while its file has an actuator that needs it.
grant_rights() {
  local keys rights=()
  keys=$(ask actuator-keys "$agent_dir/agent.toml")
  if grep -qx interface <<<"$keys"; then
    command -v tc >/dev/null || need_packages iproute2
    rights+=(CapabilityBoundingSet=CAP_NET_ADMIN AmbientCapabilities=CAP_NET_ADMIN)
  fi
  if grep -qx container <<<"$keys"; then
    getent group docker >/dev/null ||
      fail 1 "$agent_dir/agent.toml limits a container, but there is no group 'docker'; install Docker"
    pip_install docker
    rights+=(SupplementaryGroups=docker "[Unit]" After=docker.service)
  fi
  rm -f "$rights_file"
  if [ ${#rights[@]} -gt 0 ]; then
    mkdir -p "$(dirname "$rights_file")"
    printf '%s\n' "# install.sh writes this anew from agent.toml." "[Service]" "${rights[@]}" >"$rights_file"
  fi
}

set_up_agent() {
  add_user capbit-agent
  [ -z "$bundle" ] || place_bundle
  # After a move or an editor's save, the file may be root's alone.
  chgrp capbit-agent "$agent_dir/agent.toml"
  chmod g+r "$agent_dir/agent.toml"
  grant_rights
  start agent
  [ -n "$bundle" ] || return 0
  echo "Put this device's weight or cost, and its actuators, in $agent_dir/agent.toml."
  echo "Then run this script again. To follow the agent: journalctl -fu capbit-agent"
}

set_up_control() {
  add_user capbit-control
  install -d -m 700 -o capbit-control -g capbit-control "$state_dir"
  if [ ! -e "$site_dir/site.toml" ]; then
    [[ " ${init_options[*]}" == *" --broker"* ]] || need_packages mosquitto
    install -d /etc/capbit "$site_dir"
    "$venv/bin/capbit" init "$site_dir" "${init_options[@]}" >/dev/null
    # Moved and not copied, since a stale roster would be believed.
    install -m 600 -o capbit-control -g capbit-control "$site_dir/site.roster.json" "$state_dir/roster.json"
    rm "$site_dir"/site.roster.json*
  fi
  chown -R capbit-control: "$site_dir/control"
  "$venv/bin/capbit" check "$site_dir/site.toml" >/dev/null
  if [ -e "$site_dir/mosquitto.conf" ]; then
    need_packages mosquitto
    chown -R mosquitto: "$site_dir/broker"
    start broker
  else
    echo "Give your broker the logins and the rules in $site_dir/broker, and reload it."
  fi
  start control
  echo "Put what you share in $site_dir/site.toml, and: sudo systemctl reload capbit-control"
  echo "For each device: sudo capbit enroll NAME --dir $site_dir"
  echo "To see the site: sudo capbit status -c $site_dir/operator.toml"
}

set_up_standby() {
  local name
  add_user capbit-control
  if [ -n "$standby_bundle" ]; then
    install -d /etc/capbit "$standby_dir"
    install -d -m 700 -o capbit-control -g capbit-control "$standby_dir/control"
    for name in site.toml standby.env ca.crt; do
      if [ -e "$scratch/bundle/$name" ]; then install -m 644 -t "$standby_dir" "$scratch/bundle/$name"; fi
    done
    install -m 600 -o capbit-control -g capbit-control -t "$standby_dir/control" "$scratch"/bundle/control/*
  fi
  start standby
  echo "After each edit of the site's file, copy it to $standby_dir/site.toml, and:"
  echo "  sudo systemctl reload capbit-standby"
}

start() {
  local unit=capbit-$1.service verb=restart
  # Restarting the broker drops every device, and it runs none of capbit's code.
  if [ "$1" = broker ] && cmp -s "$here/systemd/$unit" "$unit_dir/$unit"; then verb=start; fi
  install -D -m 644 "$here/systemd/$unit" "$unit_dir/$unit"
  if command -v systemctl >/dev/null; then systemctl --quiet enable "$unit"; fi
  if ! systemd_runs; then
    echo "Installed $unit, but did not start it: systemd is not running here."
    return
  fi
  systemctl daemon-reload
  systemctl "$verb" "$unit" || fail 1 "$unit did not start; see: journalctl -eu $unit"
  echo "Started $unit"
}

uninstall() {
  local part
  # The agent goes first, so that it can still say goodbye.
  for part in agent standby control broker; do
    has_unit $part || continue
    if systemd_runs; then systemctl stop "capbit-$part.service"; fi
    if command -v systemctl >/dev/null; then systemctl --quiet disable "capbit-$part.service"; fi
    rm "$unit_dir/capbit-$part.service"
  done
  rm -rf "$venv" "$rights_file"
  rmdir "$(dirname "$venv")" "$(dirname "$rights_file")" 2>/dev/null || true
  if [ "$(readlink "$command_link")" = "$venv/bin/capbit" ]; then rm "$command_link"; fi
  if systemd_runs; then systemctl daemon-reload; fi
  if ! $purge; then
    echo "Removed capbit. Its files and secrets stay in /etc/capbit; add --purge to delete them."
    return
  fi
  rm -rf "$agent_dir" "$site_dir" "$standby_dir" "$state_dir" /var/lib/capbit-standby \
    "$unit_dir"/capbit-{agent,standby,control,broker}.service.d
  rmdir /etc/capbit 2>/dev/null || true
  for part in agent control; do
    if id "capbit-$part" >/dev/null 2>&1; then userdel "capbit-$part"; fi
  done
  echo "Removed capbit, its files and its secrets."
}

bundle='' standby_bundle='' wheel='' control=false remove=false purge=false init_options=()
while [ $# -gt 0 ]; do
  case $1 in
    -h | --help) usage; exit ;;
    --wheel)
      [[ ${2-} == *.whl && -f $2 ]] || fail 2 "--wheel: name a capbit .whl file that exists"
      wheel=$(readlink -f "$2"); shift ;;
    --control) control=true ;;
    --uninstall) remove=true ;;
    --purge) purge=true ;;
    *)
      if $control; then init_options+=("$1")
      elif [[ $1 == -* ]]; then fail 2 "$1 is not an option; see: $0 --help"
      elif [ -n "$bundle" ]; then fail 2 "a device has one agent; give one bundle"
      else bundle=$1
      fi ;;
  esac
  shift
done
if $purge && ! $remove; then fail 2 "--purge goes with --uninstall; give both"; fi
if $remove && { $control || [ -n "$bundle$wheel" ]; }; then
  fail 2 "--uninstall removes all of capbit; give it alone, or with --purge"
fi
[ "$(id -u)" = 0 ] || fail 1 "this needs root; run it with sudo"
# The services will not see this shell's settings, so the checks must not either.
unset "${!CAPBIT_@}"
if $remove; then uninstall; exit; fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
[ -z "$bundle" ] || unpack_bundle
agent=false standby=false
if [ -n "$standby_bundle" ] || [ -e "$standby_dir/site.toml" ]; then standby=true; fi
if [ -n "$bundle" ] || [ -e "$agent_dir/agent.toml" ]; then agent=true; fi
if [ -e "$site_dir/site.toml" ]; then
  control=true
  [ ${#init_options[@]} = 0 ] || echo "Kept the site in $site_dir, so these are ignored: ${init_options[*]}"
fi
$agent || $control || $standby || fail 2 "nothing to upgrade yet; give a bundle, or --control (see: $0 --help)"
[ -d "$here/systemd" ] || fail 2 "$here/systemd is missing; copy the whole deploy folder"
[ -n "$wheel" ] || [ -e "$here/../pyproject.toml" ] ||
  fail 2 "this script is not in a checkout of capbit; give a wheel with --wheel FILE"

if $control; then
  install_capbit secure
  set_up_control
else
  install_capbit ""
fi
if $standby; then set_up_standby; fi
if $agent; then set_up_agent; fi
