<group id="storage">
  <meta_attributes id="storage-meta">
    <nvpair id="storage-stickiness" name="resource-stickiness" value="100"/>
  </meta_attributes>
  <primitive id="target" class="ocf" provider="heartbeat" type="iSCSITarget">
    <instance_attributes id="target-options">
      <nvpair id="target-implementation" name="implementation" value="tgt"/>
      <nvpair id="target-iqn" name="iqn" value="iqn.2026-01.com.example:storage"/>
      <nvpair id="target-tid" name="tid" value="1"/>
      <nvpair id="target-initiators" name="allowed_initiators" value="192.0.2.10"/>
    </instance_attributes>
    <operations>
      <op id="target-monitor" name="monitor" interval="10s" timeout="30s"/>
    </operations>
  </primitive>
  <primitive id="lun1" class="ocf" provider="heartbeat" type="iSCSILogicalUnit">
    <instance_attributes id="lun1-options">
      <nvpair id="lun1-implementation" name="implementation" value="tgt"/>
      <nvpair id="lun1-iqn" name="target_iqn" value="iqn.2026-01.com.example:storage"/>
      <nvpair id="lun1-lun" name="lun" value="1"/>
      <nvpair id="lun1-path" name="path" value="/dev/disk/by-id/DISK"/>
      <nvpair id="lun1-type" name="tgt_bstype" value="dss"/>
      <nvpair id="lun1-bsopts" name="tgt_bsopts" value="cache=/dev/disk/by-id/SSD:id=auto"/>
    </instance_attributes>
    <operations>
      <op id="lun1-start" name="start" interval="0" timeout="60s"/>
      <op id="lun1-stop" name="stop" interval="0" timeout="60s"/>
      <op id="lun1-monitor" name="monitor" interval="10s" timeout="30s"/>
    </operations>
  </primitive>
  <primitive id="address" class="ocf" provider="heartbeat" type="IPaddr2">
    <instance_attributes id="address-options">
      <nvpair id="address-ip" name="ip" value="192.0.2.100"/>
      <nvpair id="address-mask" name="cidr_netmask" value="24"/>
    </instance_attributes>
    <operations>
      <op id="address-monitor" name="monitor" interval="10s" timeout="30s"/>
    </operations>
  </primitive>
</group>
