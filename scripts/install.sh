#!/bin/sh
# Installs those of the named tools that are missing, with apt-get or Homebrew.
set -eu
bin=$(cd "$(dirname "$0")/.." && pwd)/bin
PATH=$PATH:$bin:/usr/sbin

have() { command -v "$1" >/dev/null 2>&1; }

installed() {
	case $1 in
	postgres)
		for initdb in "${FRESHET_POSTGRES_BIN:-/nowhere}/initdb" /usr/lib/postgresql/*/bin/initdb /usr/pgsql-*/bin/initdb \
			/opt/homebrew/opt/postgresql*/bin/initdb /usr/local/opt/postgresql*/bin/initdb \
			/Applications/Postgres.app/Contents/Versions/*/bin/initdb; do
			[ -x "$initdb" ] && return
		done
		have initdb
		;;
	redis) have redis-server ;;
	node) have node && have npm ;;
	chromium) have chromium || have chromium-browser || have google-chrome ;;
	redmine) [ -d /usr/share/redmine/app ] && have rackup && ruby -rsqlite3 -rwebrick -e '' 2>/dev/null ;;
	mariadb) have mariadbd && have mariadb-install-db && have mariadb ;;
	php) have php && php -m | grep -qx mysqli ;;
	wordpress) [ -f "$bin/wordpress/wp-settings.php" ] ;;
	*) have "$1" ;;
	esac
}

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

with_apt() {
	packages=
	for tool in "$@"; do
		case $tool in
		postgres) packages="$packages postgresql" ;;
		redis) packages="$packages redis-server" ;;
		node) packages="$packages nodejs npm" ;;
		cc) packages="$packages gcc libc6-dev" ;;
		ps) packages="$packages procps" ;;
		redmine) packages="$packages redmine redmine-sqlite ruby-webrick" ;;
		mariadb) packages="$packages mariadb-server-core mariadb-client-core" ;;
		php) packages="$packages php-cli php-mysql" ;;
		promtool | wordpress) ;;
		*) packages="$packages $tool" ;;
		esac
	done
	# One unreachable repository fails the update but seldom the install.
	as_root apt-get update -qq || true
	# shellcheck disable=SC2086
	[ -z "$packages" ] || install_packages $packages
	for tool in "$@"; do
		case $tool in
		promtool) unpack usr/bin/promtool promtool prometheus ;;
		wordpress) unpack usr/share/wordpress wordpress ;;
		esac
	done
}

# Debian starts the servers that it installs unless a policy forbids it, and the
# tests start their own. A policy that the machine already has is left alone.
install_packages() (
	policy=/usr/sbin/policy-rc.d
	if [ ! -e $policy ]; then
		trap 'as_root rm -f $policy' EXIT
		trap 'exit 130' HUP INT TERM
		printf '#!/bin/sh\nexit 101\n' | as_root tee $policy >/dev/null
		as_root chmod +x $policy
	fi
	as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 apt-get install -y -qq --no-install-recommends \
		-o DPkg::Lock::Timeout=300 -o DPkg::Options::=--force-confold "$@" </dev/null >/dev/null
)

# Usage: unpack PATH PACKAGE [FALLBACK]
# Puts one path of a package in bin, where installing it would bring a server
# that nothing needs: Prometheus with Debian 12's promtool, Apache with WordPress.
unpack() (
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	cd "$work"
	[ "$(id -u)" != 0 ] || chown _apt . # apt downloads as that user
	apt-get download -qq "$2" 2>/dev/null || apt-get download -qq "${3:-$2}"
	dpkg-deb -x ./*.deb .
	mkdir -p "$bin"
	mv "$1" "$bin/"
)

with_brew() {
	for tool in "$@"; do
		case $tool in
		postgres) brew install postgresql@17 ;;
		promtool) brew install prometheus ;;
		cc | make) xcode-select --install ;;
		redmine | wordpress)
			echo "The tests use Debian's package of $tool: run them on Debian." >&2
			exit 1
			;;
		chromium)
			chrome="/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"
			[ -x "$chrome" ] || brew install --cask google-chrome
			mkdir -p "$bin"
			printf '#!/bin/sh\nexec "%s" "$@"\n' "$chrome" >"$bin/chromium"
			chmod +x "$bin/chromium"
			;;
		*) brew install "$tool" ;;
		esac
	done
}

missing=
for tool in "$@"; do
	installed "$tool" || missing="$missing $tool"
done
[ -n "$missing" ] || exit 0

echo "Installing:$missing" >&2
# shellcheck disable=SC2086
if [ "$(uname)" != Darwin ] && have apt-get; then
	with_apt $missing
elif have brew; then
	with_brew $missing
else
	echo "There is neither apt-get nor Homebrew (https://brew.sh) here. Install these, then try again:$missing" >&2
	exit 1
fi
