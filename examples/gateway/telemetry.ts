import { Code, ConnectError, type Interceptor } from '@connectrpc/connect';
import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { OTLPMetricExporter } from '@opentelemetry/exporter-metrics-otlp-http';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { detectResources, envDetector, resourceFromAttributes } from '@opentelemetry/resources';
import { MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics';
import { BatchSpanProcessor, NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { instrument } from 'gatepack/opentelemetry';

/** Exports each signal that an `OTEL_*` variable gives an endpoint for. It returns the way to flush and stop. */
export function startTelemetry(): () => Promise<unknown> {
  const { env } = process;
  const wanted = (signal: string) =>
    env.OTEL_SDK_DISABLED !== 'true' &&
    env[`OTEL_${signal}_EXPORTER`] !== 'none' &&
    Boolean(env.OTEL_EXPORTER_OTLP_ENDPOINT || env[`OTEL_EXPORTER_OTLP_${signal}_ENDPOINT`]);
  const resource = resourceFromAttributes({ 'service.name': 'gateway' }).merge(
    detectResources({ detectors: [envDetector] }),
  );
  const exportIntervalMillis = Number(env.OTEL_METRIC_EXPORT_INTERVAL || 60_000);

  const spanProcessors = wanted('TRACES') ? [new BatchSpanProcessor(new OTLPTraceExporter())] : [];
  const readers = wanted('METRICS')
    ? [new PeriodicExportingMetricReader({ exporter: new OTLPMetricExporter(), exportIntervalMillis })]
    : [];
  const tracerProvider = new NodeTracerProvider({ resource, spanProcessors });
  const meterProvider = new MeterProvider({ resource, readers });
  tracerProvider.register();
  instrument({ tracerProvider, meterProvider });
  return () => Promise.allSettled([tracerProvider.shutdown(), meterProvider.shutdown()]);
}

/** Gives each call a server span, under the caller's trace if it sent one. */
export const tracing: Interceptor = (next) => (request) => {
  const parent = propagation.extract(context.active(), Object.fromEntries(request.header));
  const name = `${request.service.typeName}/${request.method.name}`;
  return trace.getTracer('gateway').startActiveSpan(name, { kind: SpanKind.SERVER }, parent, async (span) => {
    try {
      return await next(request);
    } catch (error) {
      span.setStatus({ code: SpanStatusCode.ERROR, message: Code[ConnectError.from(error).code] });
      throw error;
    } finally {
      span.end();
    }
  });
};
