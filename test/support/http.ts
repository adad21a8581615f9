import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';

/** Serves a listener on a free loopback port until the test ends. */
export async function listen(listener, port = 0) {
  const server = createServer(listener).listen(port, '127.0.0.1');
  await once(server, 'listening');
  const close = () => new Promise((resolve) => server.close(resolve).closeAllConnections());
  onTestFinished(close);
  const address = server.address();
  const url = `http://127.0.0.1:${address.port}`;
  return {
    server,
    url,
    close,
    port: address.port,
    get: (path = '/', headers = {}) => send(url, { path, headers }),
    send: (options) => send(url, options),
    post: (body, headers = {}, path = '/') =>
      send(url, { method: 'POST', path, body, headers: { 'content-type': 'application/json', ...headers } }),
    connect: (options) => openSocket(address.port, options),
  };
}

/** One request, sent as given. A header set to `undefined` is left out, and an array body is sent in chunks. */
export function send(url, { body, headers = {}, ...options }) {
  const given = Object.fromEntries(Object.entries(headers).filter(([, value]) => value !== undefined));
  if (Array.isArray(body)) given['transfer-encoding'] = 'chunked';
  else if (body !== undefined) given['content-length'] = Buffer.byteLength(body);
  return new Promise((resolve, reject) => {
    const req = request(url, { headers: given, ...options }, (res) => {
      res.toArray().then((chunks) => {
        const text = Buffer.concat(chunks).toString();
        const json = text && /json/.test(res.headers['content-type'] ?? '') ? JSON.parse(text) : undefined;
        resolve({ status: res.statusCode, headers: res.headers, text, json });
      }, reject);
    });
    req.on('error', reject);
    for (const chunk of [body ?? []].flat()) req.write(chunk);
    req.end();
  });
}

/** A bare connection, for what no HTTP client would do. `received` holds all that has come. */
async function openSocket(port, options) {
  const socket = Object.assign(connect({ port, host: '127.0.0.1', ...options }), { received: '' });
  socket.on('data', (chunk) => {
    socket.received += chunk;
  });
  socket.on('error', () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  return socket;
}

export function head(line, headers = {}) {
  const fields = Object.entries({ host: 'localhost', ...headers }).map(([name, value]) => `${name}: ${value}\r\n`);
  return `${line} HTTP/1.1\r\n${fields.join('')}\r\n`;
}

/** The status and problem code of an answer. */
export const verdict = ({ status, json }) => [status, json?.code];
