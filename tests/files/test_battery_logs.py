import pytest
from numpy.testing import assert_allclose

from codispatch import InputError
from codispatch.files.battery_logs import LogLayout, read_log


@pytest.fixture
def read(tmp_path):
    def read(text, **layout):
        (tmp_path / "log.csv").write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return read_log(tmp_path / "log.csv", ("current", "voltage"), LogLayout(**layout))

    return read


@pytest.mark.parametrize(
    ("text", "layout"),
    [
        ("time_s,current_a,voltage_v,soc|7,10,600,0.5|7.5,-20,590,0.4", {}),
        ("time_s,current_a,voltage_v,soc|7.5,-20,590,0.4|7,10,600,0.5|7,10,600,0.5", {}),
        ("t [ms];I [mA];U [kV];SoC [%]|0;10000;0,6;50|500;-20000;0,59;40", {}),
        ("Time;Current;Voltage;SoC|ms;A;V;%|0;10;600;50|500;-20;590;40", {}),
        ("Current in mA|Voltage in kV|time_s,current,voltage,soc|0,10000,0.6,.5|.5,-20000,0.59,.4", {}),
        ("time_s,i,v,soc|0,10,600,.5|.1,-32768,600,.5|.2,10,6553.5,.5|.3,1e38,600,.5|.5,-20,590,.4", {}),
        ("time_s,current,voltage,soc|0,10 A,600 V,50 %|0.5,-20 A,590 V,40 %", {}),
        ("Time_s,packCurrent,packVoltage,SoC|0,-10,600,50|0.2,,600,50|0.5,20,590,40", {"positive": "discharge"}),
        ("stamp,i,v,soc|2024-10-27T02:59:59.75+02:00,10,600,.5|2024-10-27T02:00:00.25+01:00,-20,590,.4", {}),
        ("date,time,i,v,soc|31.01.2024,10:00:00,10,600,.5|31.01.2024,10:00:00.5,-20,590,.4", {}),
        ("time,i,v,soc|10:00:00.9,10,600,.5|10:00:01.4,-20,590,.4", {"time_format": "%H:%M:%S.%f"}),
        ("a,b,v,soc|0,10,600,.5|.5,-20,590,.4", {"columns": {"time": "a", "current": "b"}, "time_format": "s"}),
    ],
)
def test_the_same_samples_in_other_forms(read, text, layout):
    log = read(text, **layout)
    assert_allclose([log.time_s, *log.values.values(), log.soc], [[0, 0.5], [10, -20], [600, 590], [0.5, 0.4]])


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("time_s,i,v", "fewer than two rows"),
        ("time_s,i,v|0,,600|1,,600", "fewer than two rows with values"),
        ("time_s,x,v|0,1,600|1,1,600", "--column current=NAME"),
        ("time_s,i,cell voltage,pack voltage|0,1,3,600|1,1,3,600", "may all be the voltage"),
        ("time_s,i,v|0,1,600|1,1,600|2,1,600|0.5,1,600", "line 5: the time goes back"),
        ("time_s,i,v|0,1,600|0,2,600|1,1,600", "line 3: the time is that of the row before"),
        ("time_s,i,v|0,1,600|1,one,600", "line 3: 'one'"),
        ("time_s,i,v|0,1,600|1,1,0", "not above 0"),
        ("time_s,i,v|0,1,600|,1,600", "is no time"),
        ("time,i,v|1700000000000,1,600|1700000001000,1,600", "names no unit. Give --time-format"),
        ("time,i,v|45000.00001,1,600|45000.00002,1,600", "names no unit. Give --time-format"),
        ("time,i,v|45000.0035,1,600|45000.0069,1,600", "names no unit. Give --time-format"),
        ("time,i,v|10:00:00,1,600|10:00:01,1,600", "--time-format"),
        ("time_s,i,v,soc|0,1,600,500|1,1,600,501", "no state of charge"),
    ],
)
def test_a_doubtful_log_is_refused_with_its_cause(read, text, says):
    with pytest.raises(InputError, match=says):
        read(text)


def test_a_power_needs_a_unit(tmp_path):
    (path := tmp_path / "log.csv").write_text("time_s,power\n0,1500\n1,-500\n")
    with pytest.raises(InputError, match="Give --unit"):
        read_log(path, ("power",), LogLayout())
    assert_allclose(read_log(path, ("power",), LogLayout(unit="W")).values["power"], [1.5, -0.5])


def test_an_elapsed_time_needs_a_unit(read):
    rows = ",i,v|0,1,600|2,1,600"
    with pytest.raises(InputError, match="Give --time-format s, ms, min"):
        read(f"time{rows}")
    assert_allclose(read(f"time{rows}", time_format="min").time_s, [0, 120])
    with pytest.raises(InputError, match="another unit"):
        read(f"time_s{rows}", time_format="min")
    assert_allclose(read("time,i,v|1700000000,1,600|1700000002,1,600").time_s, [0, 2])
