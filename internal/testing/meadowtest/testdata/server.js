// Serves Meadow's own endpoints on loopback. Each line on stdin mounts a model
// over a database under a prefix of its own and is answered with its base URL.
// The process ends with its stdin.
const Fable = require('fable');
const Meadow = require('meadow');
const Endpoints = require('meadow-endpoints');
const Postgres = require('meadow-connection-postgresql');
const Restify = require('orator-serviceserver-restify');
const Authentication = require('orator-authentication');
const readline = require('node:readline');

const quiet = { LogStreams: [{ streamtype: 'console', level: 'fatal' }] };
const service = new Restify(new Fable(quiet));
service.server.use(service.bodyParser());

/** @type {Map<string, {getSessionForRequest(request: object): object | null}>} */
const logins = new Map();
service.server.use((request, response, next) => {
  const [, prefix, route] = request.url.split('/');
  const login = logins.get(prefix);
  if (!login || /^(De)?authenticate$/i.test(route) || login.getSessionForRequest(request)) return next();
  response.send(200, { Error: 'You must be authenticated to access this resource.' });
  return next(false);
});

/** @param {{Prefix: string, Database: object, Model: {Tables: object}, Password: string}} mount */
function connect({ Prefix, Database, Model, Password }) {
  const fable = new Fable({ ...quiet, PostgreSQL: Database, MeadowEndpointVersion: Prefix });
  const provider = fable.addAndInstantiateServiceType('MeadowPostgreSQLProvider', Postgres);
  provider.connect();
  provider.pool.on('error', () => {}); // the database is dropped under its idle connections
  for (const table of Object.values(Model.Tables)) {
    const meadow = Meadow.new(fable).loadFromPackageObject(table.MeadowSchema).setProvider('PostgreSQL');
    Endpoints.new(meadow).connectRoutes(service);
  }
  if (Password) {
    fable.Orator = { serviceServer: service };
    const login = new Authentication(fable, { RoutePrefix: `/${Prefix}/` });
    login.setAuthenticator((user, password, done) => done(null, password === Password && { LoginID: user }));
    login.connectRoutes();
    logins.set(Prefix, login);
  }
}

service.server.listen(0, '127.0.0.1', () => {
  readline.createInterface({ input: process.stdin })
    .on('line', (line) => {
      const mount = JSON.parse(line);
      connect(mount);
      console.log(`mounted http://127.0.0.1:${service.server.address().port}/${mount.Prefix}/`);
    })
    .on('close', () => process.exit(0));
});
