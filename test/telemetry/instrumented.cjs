// One request through OpenTelemetry's own instrumentations, which must be set up before the framework is loaded.
const { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-node');
const { registerInstrumentations } = require('@opentelemetry/instrumentation');
const { ExpressInstrumentation } = require('@opentelemetry/instrumentation-express');
const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http');
const { KoaInstrumentation } = require('@opentelemetry/instrumentation-koa');

const spans = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] }).register();
registerInstrumentations({
  instrumentations: [new HttpInstrumentation(), new ExpressInstrumentation(), new KoaInstrumentation()],
});
require('gatepack/opentelemetry').instrument();

const framework = process.argv[2];
const { createServer } = require('node:http');
const app = new (require(framework))();
app.use(require(`gatepack/${framework}`).apiKeyAuth({ findByHash: async () => ({ companyId: 'acme' }) }));
const server = createServer(app.callback?.() ?? app).listen(0, '127.0.0.1', async () => {
  await fetch(`http://127.0.0.1:${server.address().port}`, { headers: { 'x-api-key': 'key' } });
  server.close(() => {
    const tenantByKind = spans
      .getFinishedSpans()
      .map(({ kind, attributes }) => [kind, attributes['gatepack.tenant.company_id']]);
    console.log(JSON.stringify(tenantByKind));
  });
});
