// ioredis and node-redis on both ports, and express-session with connect-redis on the plain port.
// drive.py describes what such a program does and prints.

import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { RedisStore } from "connect-redis";
import express from "express";
import session from "express-session";
import { Cluster, Redis } from "ioredis";
import { createClient, createCluster } from "redis";

const HOST = "127.0.0.1";
const PAUSE_MS = 100;
const [plain, cluster] = process.argv.slice(2).map(Number);

// `step` returns the key that it wrote, or nothing if it read something else back.
async function repeat(name, step) {
  for (let number = 0; ; number++) {
    const [suggested, text] = [`${name}:${number}`, `value-${number}`];
    try {
      const key = await step(suggested, text);
      console.log(key ? `${name} ok ${key} ${text}` : `${name} wrong ${suggested}`);
    } catch (error) {
      console.log(`${name} error ${JSON.stringify(String(error))}`);
    }
    await sleep(PAUSE_MS);
  }
}

// Both libraries announce a lost connection by an event, which must have a listener.
function listened(client) {
  return client.on("error", (error) => console.error(String(error)));
}

function commands(client) {
  return async (key, text) => {
    await Promise.all([client.set(key, text), client.rpush(`${key}:list`, text)]);
    const read = await Promise.all([client.get(key), client.lindex(`${key}:list`, 0)]);
    return read.every((value) => value === text) && key;
  };
}

async function nodeRedis(client) {
  await listened(client).connect();
  return {
    set: (key, text) => client.set(key, text),
    get: (key) => client.get(key),
    rpush: (key, text) => client.rPush(key, text),
    lindex: (key, index) => client.lIndex(key, index),
  };
}

async function sessions() {
  const client = await listened(createClient({ url: `redis://${HOST}:${plain}` })).connect();
  const app = express();
  app.use(session({ store: new RedisStore({ client }), secret: "test", resave: false, saveUninitialized: false }));
  app.post("/:text", (request, response, next) => {
    request.session.text = request.params.text;
    // Left to itself, express-session answers 200 before it knows whether the session was saved.
    request.session.save((error) => (error ? next(error) : response.send(request.sessionID)));
  });
  app.get("/", (request, response) => response.send(request.session.text));
  const server = app.listen(0, HOST);
  await once(server, "listening");

  const ask = async (path, options) => {
    const response = await fetch(`http://${HOST}:${server.address().port}/${path}`, options);
    const body = await response.text();
    if (!response.ok) throw new Error(body);
    return { body, cookie: response.headers.get("set-cookie")?.split(";")[0] };
  };
  return async (_, text) => {
    const { body: id, cookie } = await ask(text, { method: "POST" });
    return (await ask("", { headers: { cookie } })).body === text && `sess:${id}`;
  };
}

process.stdin.on("end", () => process.exit()).resume();
repeat("ioredis", commands(listened(new Redis(plain, HOST))));
repeat("ioredis-cluster", commands(listened(new Cluster([{ host: HOST, port: cluster }]))));
repeat("node-redis", commands(await nodeRedis(createClient({ url: `redis://${HOST}:${plain}` }))));
repeat(
  "node-redis-cluster",
  commands(await nodeRedis(createCluster({ rootNodes: [{ url: `redis://${HOST}:${cluster}` }] }))),
);
repeat("express-session", await sessions());
