"""Says a plan in one plain line."""

from appliance.engine.fit.placement import Needs, Placement


def _about(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"


def _where(plan: Placement) -> list[str]:
    if not plan.layers:
        return ["All on the CPU"]
    offloaded = sum(plan.layers.values())
    share = f"{offloaded} of {offloaded + plan.cpu_layers} layers" if plan.cpu_layers else "All layers"
    parts = [f"{share} on {' and '.join(plan.layers)}"]
    if plan.cpu_expert_layers:
        cached = f" with the most used {plan.expert_cache_bytes / 1e9:.1f} GB on the card"
        parts.append(
            f"the experts of {plan.cpu_expert_layers} layers in RAM{cached * bool(plan.expert_cache_bytes)}"
        )
    return parts


def describe(plan: Placement, needs: Needs, wanted_context: int, max_slots: int) -> str:
    config, parts = needs.config, _where(plan)
    if plan.layers and needs.projector_bytes and not plan.projector_device:
        parts.append("the projector on the CPU")
    if plan.has_head:
        parts.append("multi-token prediction")
    if not config.parallel and plan.parallel < max_slots:
        parts.append(f"{plan.parallel} of {max_slots} slots")
    note = f" (down from {wanted_context})" if plan.context < wanted_context else ""
    if (config.context or 0) > wanted_context:
        note = f" (not {config.context}: the model has no more positions)"
    line = ", ".join([*parts, f"a context of {plan.context}{note} with {plan.kv_type} KV"])
    if not plan.fits:
        return f"{line}, which is more than the free memory."
    if plan.forecast and plan.forecast.is_measured:
        writing, reading = _about(plan.forecast.writing), _about(plan.forecast.reading)
        return f"{line}: it should write about {writing} tokens a second, and read {reading}."
    return f"{line}."
