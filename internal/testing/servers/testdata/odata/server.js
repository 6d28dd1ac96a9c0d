// Serves shop.cds with SAP CAP on the port given. Its database lives in this
// process, so POST /sql runs a statement on it for the tests.
const cds = require("@sap/cds");
const express = require("express");

async function main() {
  const model = await cds.load(`${__dirname}/shop.cds`);
  cds.model = cds.compile.for.nodejs(model);
  cds.db = await cds.connect.to("db");
  await cds.deploy(model).to(cds.db);

  const app = express();
  app.post("/sql", express.json(), async (request, response) => response.json(await cds.db.run(request.body.sql)));
  await cds.serve("all").from(model).in(app);
  app.listen(Number(process.argv[2]), "127.0.0.1");
}

main();
