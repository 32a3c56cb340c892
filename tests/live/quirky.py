"""A charger with OCPP's own stack of profiles, a queue for when it is offline, and any of the known quirks.

It shares no code with the server, nor with the demo's charger.
"""

from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from math import inf

QUIRKS = (
    "watts only",
    "tells no settings",
    "no default on connector 0",
    "relative only",
    "no composite schedule",
    "foreign profile",
    "bends the schema",
    "repeats its first reading",
    "one entry for each phase",
    "both plugs",
    "energy only",
)
_ENERGY, _CURRENT, _POWER = "Energy.Active.Import.Register", "Current.Import", "Power.Active.Import"
_SETTINGS = {
    "SampledDataCtrlr.TxUpdatedInterval": "MeterValueSampleInterval",
    "SampledDataCtrlr.TxUpdatedMeasurands": "MeterValuesSampledData",
    "SmartChargingCtrlr.RateUnit": "ChargingScheduleAllowedChargingRateUnit",
}
_DC_VOLTAGE_V = 400


def _seconds(text):
    return datetime.fromisoformat(text).timestamp()


class QuirkyCharger:
    def __init__(self, spec, version, clock, quirks, skew_s=0):
        self.id, self.spec, self.version, self.quirks, self.skew_s = spec.id, spec, version, quirks, skew_s
        self.password = spec.password.get_secret_value() if spec.password else ""
        self.cars, self.profiles, self.commands, self.queue, self.delivered_wh = {}, [], [], [], []
        self.transport, self.measurands = None, {_ENERGY, _CURRENT, _POWER, "Voltage", "SoC"}
        self._clock, self._numbers, self._registers_wh = clock, count(), dict.fromkeys(range(9), 150_040.0)
        units = ("Power", "W") if "watts only" in quirks or spec.is_dc else ("Current", "A")
        self.unit = units[1]
        self.settings = {
            "MeterValueSampleInterval": "60",
            "MeterValuesSampledData": f"{_ENERGY},Voltage",
            "ChargingScheduleAllowedChargingRateUnit": units[version != "1.6"],
        }
        if "energy only" in quirks:
            self.measurands = {_ENERGY, "Voltage"}
        if "foreign profile" in quirks:
            self.hold_foreign_profile("TxDefaultProfile")

    def hold_foreign_profile(self, purpose, current_a=None):
        limit = (current_a or self.spec.max_a) * (690 if self.unit == "W" else 1)
        schedule = {"chargingRateUnit": self.unit, "chargingSchedulePeriod": [{"limit": limit}]}
        fields = {"stackLevel": 5, "chargingProfilePurpose": purpose, "chargingProfileKind": "Relative"}
        self.profiles.append(fields | {"id": 900 + len(self.profiles), "connector": 0, "schedule": schedule})

    # What flows

    def now_s(self):
        return self._clock() + self.skew_s

    def _profile_in_force(self, connector):
        began_s = self.cars[connector].began_s if connector in self.cars else self._clock()
        valid = []
        for profile in self.profiles:
            schedule = profile["schedule"]
            is_relative = profile["chargingProfileKind"] == "Relative"
            elapsed_s = self._clock() - began_s if is_relative else self.now_s() - _seconds(schedule["startSchedule"])
            has_ended = "validTo" in profile and self.now_s() >= _seconds(profile["validTo"])
            if (
                profile["connector"] in (0, connector)
                and 0 <= elapsed_s < schedule.get("duration", inf)
                and not has_ended
            ):
                valid.append(profile)
        rank = lambda item: (item["chargingProfilePurpose"] == "TxProfile", item["stackLevel"], item["connector"])  # noqa: E731
        return max(valid, key=rank, default=None)

    def limit_a(self, connector):
        """For a DC charger, the current from the grid at which it gives the limit's power."""
        if not (profile := self._profile_in_force(connector)):
            return self.spec.max_a
        period = profile["schedule"]["chargingSchedulePeriod"][0]
        if self.unit == "A":
            return period["limit"]
        if self.spec.is_dc:
            return period["limit"] / self.spec.efficiency / 690
        by_car = "spreads watts over the car's phases" in self.quirks and connector in self.cars
        return period["limit"] / 230 / (self.cars[connector].phases if by_car else period.get("numberPhases", 3))

    def current_a(self, connector):
        car = self.cars[connector]
        current_a = min(self.limit_a(connector), self.spec.max_a, car.max_a)
        return current_a if current_a >= 5.99 and car.taken_kwh < car.wanted_kwh else 0.0

    def output_w(self, connector):
        efficiency = self.spec.efficiency if self.spec.is_dc else 1
        return self.current_a(connector) * self.cars[connector].phases * 230 * efficiency

    def advance(self, seconds):
        for connector, car in self.cars.items():
            taken_wh = self.output_w(connector) * seconds / 3600
            car.taken_kwh += taken_wh / 1000
            self._registers_wh[connector] += taken_wh

    # The server's commands

    def answer(self, action, payload):
        self.commands.append((action, payload))
        return getattr(self, f"_on_{action}", lambda _: {"status": "Accepted"})(payload)

    def _on_SetChargingProfile(self, payload):
        fields = payload.get("csChargingProfiles") or payload["chargingProfile"]
        schedule = fields["chargingSchedule"] if self.version == "1.6" else fields["chargingSchedule"][0]
        connector = payload.get("connectorId", payload.get("evseId"))
        new = fields | {
            "id": fields.get("chargingProfileId", fields.get("id")),
            "connector": connector,
            "schedule": schedule,
        }
        is_limit, car = fields["chargingProfilePurpose"] == "TxProfile", self.cars.get(connector)
        if (
            schedule["chargingRateUnit"] != self.unit
            or (connector == 0 and "no default on connector 0" in self.quirks)
            or (fields["chargingProfileKind"] != "Relative" and "relative only" in self.quirks)
            or (is_limit and (not car or fields.get("transactionId", car.transaction) != car.transaction))
        ):
            return {"status": "Rejected"}
        place = lambda item: (item["connector"], item["chargingProfilePurpose"], item["stackLevel"])  # noqa: E731
        self.profiles = [*(old for old in self.profiles if old["id"] != new["id"] and place(old) != place(new)), new]
        return {"status": "Accepted"}

    def _on_ClearChargingProfile(self, payload):
        purpose = payload.get("chargingProfileCriteria", payload).get("chargingProfilePurpose")
        self.profiles = self.profiles if payload else []
        number, before = payload.get("id", payload.get("chargingProfileId")), len(self.profiles)
        if "keeps its profiles" not in self.quirks:
            self.profiles = [
                old for old in self.profiles if old["chargingProfilePurpose"] != purpose and old["id"] != number
            ]
        return {"status": "Accepted" if len(self.profiles) < before else "Unknown"}

    def _on_GetCompositeSchedule(self, payload):
        if "no composite schedule" in self.quirks:
            return {"status": "Rejected"}
        connector = payload.get("connectorId", payload.get("evseId"))
        watts_per_a = 690 * (self.spec.efficiency if self.spec.is_dc else 1)
        limit = self.limit_a(connector) if self.unit == "A" else round(self.limit_a(connector) * watts_per_a)
        if self.unit == "W" and (profile := self._profile_in_force(connector)):
            limit = profile["schedule"]["chargingSchedulePeriod"][0]["limit"]
        schedule = {"chargingRateUnit": self.unit, "chargingSchedulePeriod": [{"startPeriod": 0, "limit": limit}]}
        if self.version == "1.6":
            return {"status": "Accepted", "chargingSchedule": schedule}
        return {
            "status": "Accepted",
            "schedule": schedule | {"evseId": connector, "duration": 60, "scheduleStart": self._stamp()},
        }

    def _on_GetConfiguration(self, payload):
        known = {} if "tells no settings" in self.quirks else self.settings
        return {"configurationKey": [{"key": key, "readonly": False, "value": value} for key, value in known.items()]}

    def _on_ChangeConfiguration(self, payload):
        if payload["key"] == "MeterValuesSampledData" and not set(payload["value"].split(",")) <= self.measurands:
            return {"status": "Rejected"}
        self.settings[payload["key"]] = payload["value"]
        return {"status": "Accepted"}

    def _variables(self, items):
        for item in items:
            name = f"{item['component']['name']}.{item['variable']['name']}"
            yield (
                _SETTINGS.get(name, name),
                {key: item[key] for key in ("component", "variable")},
                item.get("attributeValue"),
            )

    def _on_GetVariables(self, payload):
        ((key, named, _),) = self._variables(payload["getVariableData"])
        if "tells no settings" in self.quirks:
            return {"getVariableResult": [named | {"attributeStatus": "UnknownVariable"}]}
        return {"getVariableResult": [named | {"attributeStatus": "Accepted", "attributeValue": self.settings[key]}]}

    def _on_SetVariables(self, payload):
        results = [
            named | {"attributeStatus": self._on_ChangeConfiguration({"key": key, "value": value})["status"]}
            for key, named, value in self._variables(payload["setVariableData"])
        ]
        return {"setVariableResult": results}

    # Its own messages

    async def come_online(self, transport, *, boot):
        """Boot if it has to, deliver what is queued, and tell each connector's status."""
        self.transport = transport
        model = "A model's name that is far too long" if "bends the schema" in self.quirks else "Quirky"
        if boot and self.version == "1.6":
            await self._try("BootNotification", {"chargePointVendor": "Simulated", "chargePointModel": model})
        elif boot:
            station = {"vendorName": "Simulated", "model": model}
            await self._try("BootNotification", {"reason": "PowerUp", "chargingStation": station})
        await self._flush()
        for connector in range(1, self.spec.connectors + 1):
            await self.send_status(connector)

    async def go_offline(self):
        transport, self.transport = self.transport, None
        await transport.close()

    async def plug_in(self, connector, car, tag="CARD-1", *, elsewhere=None):
        """With `elsewhere`, the transaction begins under another backend, which gives it that id."""
        self.cars[connector] = car
        car.began_s, car.begin_wh, car.transaction = self._clock(), int(self._registers_wh[connector]), elsewhere
        if elsewhere:
            return
        tag += "-OF-TOO-MANY-LETTERS" * ("bends the schema" in self.quirks and self.version == "1.6")
        card = {"idTag": tag} if self.version == "1.6" else {"idToken": {"idToken": tag, "type": "ISO14443"}}
        await self._try("Authorize", card)
        await self.send_status(connector)
        if self.version == "1.6":
            start = {"connectorId": connector, "meterStart": car.begin_wh, "timestamp": self._stamp()}
            await self._queue("StartTransaction", start | card, car)
        else:
            car.transaction = f"{self.id}-{next(self._numbers)}"
            await self._queue("TransactionEvent", self._event("Started", connector) | card, car)

    async def report(self, connector):
        car = self.cars[connector]
        if self.version == "1.6":
            values = self._values(connector)
            values = values[0] if "bends the schema" in self.quirks and len(values) == 1 else values
            await self._queue("MeterValues", {"connectorId": connector, "meterValue": values}, car)
        else:
            await self._queue("TransactionEvent", self._event("Updated", connector), car)

    async def unplug(self, connector):
        car, stop_wh = self.cars[connector], int(self._registers_wh[connector])
        as_value = str if self.version == "1.6" else float
        rounded = {"value": as_value(car.begin_wh // 1000 * 1000), "context": "Transaction.Begin"}
        first = [{"timestamp": self._stamp(car.began_s + self.skew_s), "sampledValue": [rounded]}]
        first *= "repeats its first reading" in self.quirks
        event = self._event("Ended", connector)
        del self.cars[connector]
        self.profiles = [
            old
            for old in self.profiles
            if (old["connector"], old["chargingProfilePurpose"]) != (connector, "TxProfile")
        ]
        self.delivered_wh.append(stop_wh - car.begin_wh)
        if self.version == "1.6":
            stop = {"meterStop": stop_wh, "timestamp": self._stamp(), "transactionData": first}
            await self._queue("StopTransaction", stop, car)
        else:
            await self._queue("TransactionEvent", event | {"meterValue": first + event["meterValue"]}, car)
        await self.send_status(connector)

    async def send_status(self, connector, status=None):
        now, has_car = {"timestamp": self._stamp()}, connector in self.cars
        if self.version == "1.6":
            status = status or ("Charging" if has_car else "Available")
            await self._try(
                "StatusNotification", now | {"connectorId": connector, "status": status, "errorCode": "NoError"}
            )
            return
        for plug in (1, 2) if "both plugs" in self.quirks else (1,):
            status = "Occupied" if has_car and plug == 1 else "Available"
            await self._try(
                "StatusNotification", now | {"evseId": connector, "connectorId": plug, "connectorStatus": status}
            )

    async def _try(self, action, payload):
        with suppress(ConnectionError):
            return await self.transport.call(action, payload) if self.transport else None
        self.transport = None

    async def _queue(self, action, payload, car):
        self.queue.append((action, payload, car))
        await self._flush()

    async def _flush(self):
        """A transaction's message is repeated until it is acknowledged."""
        while self.queue:
            action, payload, car = self.queue[0]
            named = action in ("MeterValues", "StopTransaction") and not (
                action == "MeterValues" and "names no transaction" in self.quirks
            )
            if (
                reply := await self._try(action, payload | ({"transactionId": car.transaction} if named else {}))
            ) is None:
                return
            car.transaction = reply.get("transactionId", car.transaction)
            del self.queue[0]

    def _stamp(self, time_s=None):
        return datetime.fromtimestamp(int(time_s or self.now_s()), UTC).isoformat()

    def _event(self, kind, connector):
        info = {"transactionId": self.cars[connector].transaction, "chargingState": "Charging"}
        event = {
            "eventType": kind,
            "triggerReason": "Trigger",
            "timestamp": self._stamp(),
            "seqNo": next(self._numbers),
        }
        return event | {
            "transactionInfo": info,
            "evse": {"id": connector, "connectorId": 1},
            "meterValue": self._values(connector),
        }

    def _values(self, connector):
        as_value, wanted = str if self.version == "1.6" else float, self.settings["MeterValuesSampledData"].split(",")
        car, sampled = self.cars[connector], [{"value": as_value(int(self._registers_wh[connector]))}]
        if self.spec.is_dc:
            sampled += [{"value": as_value(self.output_w(connector) / _DC_VOLTAGE_V), "measurand": _CURRENT}]
        elif _CURRENT in wanted:
            currents_a = [self.current_a(connector) * (index < car.phases) for index in range(3)]
            sampled += [
                {"value": as_value(a), "measurand": _CURRENT, "phase": f"L{n + 1}"} for n, a in enumerate(currents_a)
            ]
        if _POWER in wanted:
            sampled += [{"value": as_value(self.output_w(connector)), "measurand": _POWER}]
        if "SoC" in wanted:  # Of a battery of 60 kWh.
            soc = int(100 - 100 * (car.wanted_kwh - car.taken_kwh) / 60)
            sampled += [{"value": as_value(soc), "measurand": "SoC", "location": "EV"}]
        if "bends the schema" in self.quirks:
            sampled += [{"value": as_value(50), "measurand": "Frequency", "unit": "Hz"}]
        groups = [[sample] for sample in sampled] if "one entry for each phase" in self.quirks else [sampled]
        return [{"timestamp": self._stamp(), "sampledValue": group} for group in groups]
