import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { mergeUpdates } from "./freshet-updates.js";

const cases = JSON.parse(readFileSync(new URL("cases.json", import.meta.url), "utf8"));

for (const { name, state, updates, want } of cases) {
  test(name, () => {
    const before = JSON.stringify([state, updates]);
    assert.deepEqual(mergeUpdates(state, updates), want);
    assert.equal(JSON.stringify([state, updates]), before, "the arguments are unchanged");
  });
}

test("what is left alone keeps its identity", () => {
  const state = { users: { 1: { _id: "1" } }, teams: {} };
  const next = mergeUpdates(state, { users: [{ _id: "2" }] });
  assert.equal(next.users[1], state.users[1]);
  assert.equal(next.teams, state.teams);
});
