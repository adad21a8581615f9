import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer as createTlsServer } from 'node:https';
import { currentRequestId, currentTenant } from 'gatepack';
import { expect, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { onEveryFramework } from '../support/frameworks.js';
import { runSample } from '../support/run-sample.js';
import { appAndServer, open, serveSockets, storeWithKey } from '../support/sockets.js';
import { deferred, eventually } from '../support/time.js';
import { secret, signed } from '../support/tokens.js';

const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=test';
const pem = execFileSync('openssl', [...request.split(' '), '-addext', 'subjectAltName=IP:127.0.0.1'], {
  stdio: 'pipe',
});

onEveryFramework((pack) => {
  const { apiKeyAuth, guardUpgrades, getTenant } = pack;
  const greet = (server, text = (req) => getTenant(req).companyId) =>
    new WebSocketServer({ server }).on('connection', (socket, req) => socket.send(text(req)));

  test('a TLS server is guarded, knows its own origin, and ends a socket with its key', async () => {
    const { store, headers, record } = await storeWithKey();
    const { app, server } = appAndServer(pack, (listener) => createTlsServer({ key: pem, cert: pem }, listener));
    guardUpgrades(server, { app, use: [apiKeyAuth(store, { recheckMs: 10 })] });
    greet(server);
    const url = (await serveSockets(server)).replace('ws', 'wss');
    await expect(once(new WebSocket(url, { ca: pem }), 'open')).rejects.toThrow('401');
    const socket = new WebSocket(url, { ca: pem, headers, origin: url.replace('wss', 'https') });
    expect(`${await once(socket, 'message')}`).toMatch(/^acme/);
    await Promise.all([once(socket, 'close'), store.revoke(record.id)]);
  });

  test('onReject writes the refusal, and requestContext reaches the listener', async () => {
    const { store, headers } = await storeWithKey();
    const { app, server } = appAndServer(pack);
    const onReject = pack.rejecter((_given, error) => ({ mine: error.code, id: currentRequestId() }));
    guardUpgrades(server, { app, use: [pack.requestContext(), apiKeyAuth(store, { onReject })] });
    greet(server, () => `${currentRequestId()} ${currentTenant()?.companyId}`);
    const url = await serveSockets(server);
    const refused = await open(url, {});
    expect([refused.status, refused.json]).toEqual([
      401,
      { mine: 'api_key_missing', id: refused.headers['x-request-id'] },
    ]);
    expect((await open(url, headers)).greeting).toMatch(/^[\w-]{16,} acme$/);
  });

  test('the recipe for shutdown closes a server with an open socket and an upgrade that is being checked', async () => {
    const gate = deferred();
    const record = { companyId: 'acme' };
    const findByHash = vi.fn(() => gate.promise.then(() => record)).mockResolvedValueOnce(record);
    const { app, server } = appAndServer(pack);
    guardUpgrades(server, { app, use: [apiKeyAuth({ findByHash })] });
    const wss = greet(server);
    const url = await serveSockets(server);
    const { socket } = await open(url, { 'x-api-key': 'legacy-key' });
    const [closed, late] = [once(socket, 'close'), open(url, { 'x-api-key': 'another-key' })];
    await eventually(() => expect(findByHash).toHaveBeenCalledTimes(2));
    const stopped = runSample('sockets.md', 'Shutdown', { server, wss });
    gate.resolve();
    await stopped;
    expect([(await closed)[0], (await late).status]).toEqual([1001, 503]);
  });

  test.each([
    ['A token in a subprotocol', (token) => [{}, ['bearer', token]], 'bearer'],
    ['A token in a cookie', (token) => [{ cookie: `a=1; session=${token}` }, []], ''],
  ])('%s lets in a listed page only', async (heading, send, protocol) => {
    const { app, server } = appAndServer(pack);
    await runSample('sockets.md', heading, { ...pack.pack, app, server, secret });
    greet(server);
    const url = await serveSockets(server);
    const token = (await signed({})).authorization.slice('Bearer '.length);
    const from = (origin, sent = token) => open(url, { origin, ...send(sent)[0] }, send(sent)[1]);
    const { greeting, socket } = await from('https://app.example.com');
    expect([greeting, socket.protocol]).toEqual(['acme', protocol]);
    expect((await from('https://other.example')).status).toBe(403);
    expect((await from('https://app.example.com', 'wrong')).status).toBe(401);
  });
});
