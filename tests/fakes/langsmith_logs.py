"""An OTLP collector of the log records that the LangSmith bridge exports."""

from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from tests.fakes.loopback import LoopbackServer, Response


class LogCollector(LoopbackServer):
    def __init__(self):
        super().__init__()
        # The attributes of each.
        self.records = []

    def handle(self, request):
        if request.path != "/v1/logs":
            return Response(404)
        for resource in ExportLogsServiceRequest.FromString(request.body).resource_logs:
            for record in (record for scope in resource.scope_logs for record in scope.log_records):
                assert record.body.WhichOneof("value") is None, "A record has a body."
                self.records.append({each.key: _value(each.value) for each in record.attributes})
        return Response()


def _value(value):
    return getattr(value, value.WhichOneof("value"))
