import { connectNodeAdapter } from '@connectrpc/connect-node';
import { closeOnSignal, exitWith, listen } from '../listen.js';
import { downstream } from './downstream.js';
import { GatewayService } from './generated/gateway/v1/gateway_pb.js';
import { openJournal } from './journal.js';
import { logEvents } from './log.js';
import { listenForBoth } from './server.js';
import { createDownstreamClient, createService } from './service.js';
import { startTelemetry, tracing } from './telemetry.js';

const { PORT, CUSTOM_LANG_BASE_URL, DATABASE_URL } = process.env;

logEvents();
const stopTelemetry = startTelemetry();
const ownDownstream = CUSTOM_LANG_BASE_URL ? undefined : await listen(downstream);
const client = createDownstreamClient(ownDownstream?.url ?? (CUSTOM_LANG_BASE_URL as string));
const journal = DATABASE_URL ? openJournal(DATABASE_URL) : undefined;

const handler = connectNodeAdapter({
  routes: (router) => router.service(GatewayService, createService(client, journal)),
  interceptors: [tracing],
  readMaxBytes: 64 * 1024,
  fallback(req, res) {
    const healthy = req.url === '/healthz';
    res.writeHead(healthy ? 200 : 404, { 'Content-Type': 'text/plain' });
    res.end(healthy ? 'ok\n' : 'not found\n');
  },
});
const gateway = await listenForBoth(handler, Number(PORT || 8080)).catch(exitWith);

closeOnSignal(async () => {
  await gateway.close();
  await Promise.all([client.close(), journal?.close(), stopTelemetry()]);
  await ownDownstream?.close();
});

console.log(`The gateway is on ${gateway.url}, for Connect and gRPC (h2c) clients.

curl ${gateway.url}/gateway.v1.GatewayService/InvokeCustom -H 'Content-Type: application/json' -d '{"name":"Ada"}'

These names fail: unauthorized, forbidden, notfound, conflict, ratelimit, unavailable.`);
