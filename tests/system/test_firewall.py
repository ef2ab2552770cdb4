"""The answers are made up, with the properties and values that Microsoft documents for netfw.h."""

from types import SimpleNamespace

import pytest

from appliance.cli.managing.doctor import doctor
from appliance.system.windows import firewall
from tests.support.hosts.wine import UNDER_WINE

US = firewall.Listener("C:\\Users\\Zoë O'Neil\\appliance.exe", "192.168.1.20", 8000)
PRIVATE, PUBLIC, ALL = 2, 4, 0x7FFFFFFF
ALLOW = (
    "New-NetFirewallRule -DisplayName Appliance -Direction Inbound -Action Allow -Profile Private -Program "
    "'C:\\Users\\Zoë O''Neil\\appliance.exe' -Protocol TCP -LocalPort 8000 -RemoteAddress LocalSubnet"
)
MAKE_PRIVATE = "Set-NetConnectionProfile -InterfaceAlias 'Wi-Fi' -NetworkCategory Private"


def rule(**changes):
    """By default, what accepting Windows's prompt makes."""
    usual = {
        "Name": "appliance.exe",
        "ApplicationName": US.program.lower(),
        "ServiceName": None,
        "Enabled": True,
        "Direction": 1,
        "Action": 1,
        "Profiles": PRIVATE,
        "Protocol": 6,
        "LocalPorts": "*",
        "LocalAddresses": "*",
        "RemoteAddresses": "*",
    }
    return SimpleNamespace(**usual | changes)


def judge(*rules, public=False, on=ALL, shielded=0, default=0, adapter="Wi-Fi"):
    policy = SimpleNamespace(
        Rules=rules,
        FirewallEnabled=lambda profile: bool(profile & on),
        BlockAllInboundTraffic=lambda profile: bool(profile & shielded),
        DefaultInboundAction=lambda _profile: default,
    )
    networks = [
        SimpleNamespace(InterfaceAlias="VPN", NetworkCategory=0),
        SimpleNamespace(InterfaceAlias="Wi-Fi", NetworkCategory=0 if public else 1),
    ]
    return firewall.judge(policy, networks, adapter, US)


def cure(*rules, **settings):
    verdict, *advice = judge(*rules, **settings)
    assert ("will block" if advice else "lets the LAN reach") in verdict
    return advice[-1].strip() if advice else None


@pytest.mark.parametrize(
    "allowing",
    [
        rule(),
        rule(Protocol=256, LocalPorts=None, Profiles=ALL),
        rule(ApplicationName=None, LocalPorts="80,7990-8010"),
        rule(LocalPorts="8000", RemoteAddresses="LocalSubnet"),
        rule(RemoteAddresses="fe80::/64,192.168.1.0/255.255.255.0"),
        rule(RemoteAddresses="192.168.1.1-192.168.1.99"),
    ],
)
def test_rules_that_let_the_lan_in(allowing):
    assert cure(allowing) is None


@pytest.mark.parametrize(
    "changes",
    [
        {"Enabled": False},
        {"Direction": 2},
        {"Protocol": 17},
        {"Profiles": PUBLIC},
        {"LocalPorts": "RPC,80,8001-8009"},
        {"ApplicationName": "C:\\Games\\game.exe"},
        {"ApplicationName": None, "Protocol": 256, "LocalPorts": None},  # a Store app's
        {"ApplicationName": None, "LocalPorts": "8000", "ServiceName": "Spooler"},
        {"RemoteAddresses": "10.0.0.0/255.0.0.0,DNS"},
        {"LocalAddresses": "10.0.0.2/255.255.255.255"},
    ],
)
def test_rules_that_do_not(changes):
    assert cure(rule(**changes)) == ALLOW


def test_a_firewall_that_is_off_or_open():
    assert cure(rule(Action=0), on=PUBLIC) is None
    assert cure(default=1) is None


def test_a_cancelled_prompt_outranks_any_rule_that_allows():
    disable = "Get-NetFirewallRule -Direction Inbound -Action Block | Where-Object DisplayName -eq "
    cancelled = rule(Action=0, Name="it\u2019s'; rm *")
    command = f"{disable}'it\u2019\u2019s''; rm *' | Disable-NetFirewallRule"
    assert cure(cancelled, rule()) == command
    assert cure(cancelled) == f"{command}; {ALLOW}"


def test_a_public_network_is_made_private_and_never_opened():
    assert "Wi-Fi, a Public network" in judge(rule(), public=True)[0]
    assert cure(rule(), public=True) == MAKE_PRIVATE
    assert cure(public=True) == f"{MAKE_PRIVATE}; {ALLOW}"
    assert cure(rule(Profiles=PUBLIC), public=True) is None


def test_blocking_all_incoming_connections():
    assert cure(rule(), shielded=PRIVATE) == "Set-NetFirewallProfile -Name Private -AllowInboundRules True"


def test_an_adapter_with_no_network_is_passed_over():
    assert judge(adapter="vEthernet (WSL)") == []


@pytest.mark.windows
def test_doctor_asks_the_real_one(home, monkeypatch, capsys):
    """Only the network is made up. Wine's firewall has no answers, which must be said in a line."""
    network = SimpleNamespace(InterfaceAlias="Wi-Fi", NetworkCategory=1)
    monkeypatch.setattr(
        "win32com.client.GetObject", lambda _: SimpleNamespace(InstancesOf=lambda _: [network])
    )
    monkeypatch.setattr("appliance.service.lan.addresses.lan_addresses", lambda: {US.address: "Wi-Fi"})
    doctor(home=home.root)
    report = capsys.readouterr().out
    print(report)
    assert ("could not be read" if UNDER_WINE else "port 8000 on Wi-Fi, a Private network") in report


@pytest.mark.windows
def test_the_real_networks_can_be_listed():
    assert firewall.report("no such adapter", US.address, US.port) == []
