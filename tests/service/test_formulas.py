from support.service import MINUTE, START, assert_counts_add_up, rows


def test_a_formula_and_the_unit_hold_through_a_kill_in_line_protocol_with_padded_ids(service):
    service.devices.write_text("device_id,x,y,gain\n" + "".join(f"{n:03},{n % 3},{n // 3},{n + 1}\n" for n in range(6)))

    def lines(tick, power):
        time = int((START + tick * MINUTE).timestamp())
        return [f'meter,site={n} power="{power}",base=1i {time}'.encode() for n in range(6)]

    flags = "--formula", "gain * power + base", "--below-limit", "half", "--tiles", 2
    service.topic.send(lines(0, "850 W") + lines(1, "<10 W"))
    service.start(*flags).wait_for(received=12)
    service.kill()
    service.topic.send([*lines(2, "1.2 kW"), lines(3, "1 W")[0].replace(b",base=1i", b"")])
    service.drain(*flags)

    assert [(row["device_id"], row["value"]) for row in rows(service.out, "assignments")] == [
        (f"{n:03}", (n + 1) * watts + 1) for watts in (850, 5, 1200) for n in range(6)
    ]
    assert ["'base'" in row["detail"] for row in rows(service.out, "rejects")] == [True]
    assert_counts_add_up(service.out, 19)
