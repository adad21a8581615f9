import { deepStrictEqual, match } from 'node:assert';
import { createClient } from 'gatepack/client';
import { serve } from './support.mjs';

const { url } = await serve((req, res) => res.end(req.headers.traceparent));

const PATHS = {
  async prometheus() {
    const { collectMetrics } = await import('gatepack/prometheus');
    const registry = new (await import('prom-client')).Registry();
    collectMetrics(registry);
    await createClient().get(url);
    match(await registry.metrics(), /^gatepack_client_requests_total\{.*status="200".*\} 1$/m);
  },
  async opentelemetry() {
    const { instrument } = await import('gatepack/opentelemetry');
    const { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } = await import(
      '@opentelemetry/sdk-trace-node'
    );
    const exporter = new InMemorySpanExporter();
    new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
    instrument();
    const traceparent = await (await createClient().get(url)).text();
    const spans = exporter.getFinishedSpans().map((span) => span.spanContext());
    deepStrictEqual(
      spans.map(({ traceId, spanId }) => `00-${traceId}-${spanId}-01`),
      [traceparent],
    );
  },
};
await PATHS[process.argv[2]]();
