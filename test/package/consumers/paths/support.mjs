// Only Node's own modules are loaded here, so that nothing makes up for what the pack fails to load.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import * as http from 'node:http';
import * as https from 'node:https';

/** Starts a server on loopback. It does not keep the process alive. */
export async function serve(listener, scheme = 'http') {
  const server =
    scheme === 'https'
      ? https.createServer({ key: readFileSync('key.pem'), cert: readFileSync('cert.pem') }, listener)
      : http.createServer(listener);
  server.on('connection', (socket) => socket.unref());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.unref().address();
  return { server, port, url: `${scheme}://127.0.0.1:${port}` };
}

/** Loads an entry as an app would, or its CommonJS copy as Jest would. */
export function load(entry, format) {
  return import(format === 'cjs' ? `./node_modules/gatepack/dist/cjs/${entry}/index.js` : `gatepack/${entry}`);
}
