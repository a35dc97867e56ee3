"""The lifecycle node `canonloc`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from canonloc_ros.errors import InputError
from canonloc_ros.ros.localizer.arguments import Arguments
from canonloc_ros.ros.localizer.configuration import (
    accepted_changes,
    as_meant,
    changed_anchors,
    read_configuration,
)
from canonloc_ros.ros.localizer.health import Health
from canonloc_ros.ros.localizer.manager_bond import ManagerBond
from canonloc_ros.ros.localizer.pipeline import Pipeline
from canonloc_ros.ros.localizer.poses import advertise
from canonloc_ros.ros.localizer.saving import save_anchors
from canonloc_ros.ros.localizer.status import WARN, status
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.config import Config

SUCCESS = TransitionCallbackReturn.SUCCESS


class Localizer(LifecycleNode):
    """Configuring reads the files and connects the topics. Only an active node solves."""

    def __init__(self, arguments: Arguments) -> None:
        # Anchors can be added under names that are not known yet. Other names are refused.
        super().__init__("canonloc", allow_undeclared_parameters=True)
        self._pipeline: Pipeline | None = None
        self._health: Health | None = None
        self._bond = ManagerBond(self)
        self._refusal = ""  # why the last attempt to configure failed
        self._values = read_configuration(self, arguments)
        self.add_on_set_parameters_callback(self._on_parameters)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.create_service(Trigger, "~/save_anchors", self._on_save)
        self._diagnostics = advertise(self, DiagnosticArray, "/diagnostics")
        self.create_timer(1.0, self._report, clock=Clock(clock_type=ClockType.STEADY_TIME))
        service = self._service_change_state
        service.callback = self._refusing_invalid_transitions(service.callback)
        if self._options().autostart:
            if self.trigger_configure() != SUCCESS:
                raise InputError(self._refusal)
            self.trigger_activate()

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        try:
            config = Config.from_parameters(self._values)
            self._pipeline = Pipeline(self, config, self._options())
        except Exception as error:  # rclpy would swallow it without a word
            self._refusal = str(error) if isinstance(error, InputError) else repr(error)
            self.get_logger().error(f"Cannot configure: {self._refusal}")
            return TransitionCallbackReturn.FAILURE
        self._health, self._refusal = Health(self.get_fully_qualified_name(), self._pipeline), ""
        for note in config.notes:
            self._pipeline.warn(note)
        return SUCCESS

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        assert self._pipeline
        self._pipeline.active = True
        if not self._options().autostart:
            self._bond.offer()
        topics = ", ".join(self._pipeline.intake.subscriptions)
        self.get_logger().info(f"Active, and listening on {topics}.")
        return SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        assert self._pipeline
        self._bond.withdraw()
        self._pipeline.active = False
        self._pipeline.reset()
        return SUCCESS

    def on_cleanup(self, state: LifecycleState | None) -> TransitionCallbackReturn:
        self._bond.destroy()
        pipeline, self._pipeline, self._health = self._pipeline, None, None
        if pipeline:
            pipeline.destroy()
        return SUCCESS

    on_shutdown = on_error = on_cleanup

    def destroy_node(self) -> None:
        self.on_cleanup(None)
        super().destroy_node()

    def _options(self) -> NodeSettings:
        return NodeSettings(**NodeSettings.pick(self._values))

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        parameters[:] = map(as_meant, parameters)  # rclpy goes on to store this very list
        try:
            running = self._pipeline is not None
            changes = accepted_changes(self, self._values, parameters, running)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self._values.update(changes)
        if self._pipeline:
            self._pipeline.configure(Settings(**Settings.pick(self._values)), self._options())
            self._pipeline.anchors.fix(changed_anchors(changes))
        return SetParametersResult(successful=True)

    def _on_reset(self, _request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = False, "The node is not configured."
        if self._pipeline:
            self._pipeline.reset()
            response.success, response.message = True, "Nodes and links are gone. Anchors stay."
        return response

    def _on_save(self, _request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        try:
            response.message = save_anchors(self._pipeline, self._values.get("survey_file", ""))
            response.success = True
        except InputError as error:
            response.success, response.message = False, str(error)
        return response

    def _report(self) -> None:
        message = DiagnosticArray()
        message.header.stamp = self.get_clock().now().to_msg()
        if self._health and self._pipeline and self._pipeline.active:
            message.status = self._health.statuses()
        else:
            state = self._state_machine.current_state[1]
            text = f"The node is {state}" + (f": {self._refusal}" if self._refusal else "")
            name = self.get_fully_qualified_name()
            message.status = [status(name, "solver", WARN, text, {"state": state})]
        self._diagnostics.publish(message)

    def _refusing_invalid_transitions(self, change: Callable[..., Any]) -> Callable[..., Any]:
        """rclpy raises on a transition that the present state lacks, which would end the node."""

        def guarded(request: Any, response: Any) -> Any:
            try:
                return change(request, response)
            except RuntimeError as error:
                self.get_logger().warning(f"The transition is refused: {error}")
                response.success = False
                return response

        return guarded
