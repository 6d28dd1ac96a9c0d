#!/bin/sh
# Makes a copy of Debian's Redmine in the given folder, with a filled database.
# Debian's own instance can be read only by root and the web server.
set -eu
seed=$(dirname "$0")/seed.rb
rm -rf "$1/app"
cp -R /usr/share/redmine "$1/app"
cd "$1/app"
rm Gemfile.lock instances config/database.yml
sed -i "s|/usr/share/redmine/|$PWD/|" Gemfile
echo 'gem "webrick"' >Gemfile.local

mkdir -p instances/default/config instances/default/tmp instances/default/public/plugin_assets
echo 0123456789abcdef0123456789abcdef >instances/default/config/secret_key.txt
cat >instances/default/config/database.yml <<'END'
production:
  adapter: sqlite3
  database: <%= ENV.fetch("REDMINE_DATABASE") %>
  timeout: 5000
END
cat >config/additional_environment.rb <<'END'
config.logger = Logger.new($stderr)
config.log_level = :warn
config.cache_store = :memory_store
END

export RAILS_ENV=production TZ=UTC REDMINE_DATABASE="$1/redmine.db"
rm -f "$REDMINE_DATABASE"
rake db:migrate >/dev/null
ruby bin/rails runner "$seed"
